"""What hum does to a run: whether it could invert it, and what it adds if it is locked."""

import math

import numpy as np

from dfs_pulses.arrays import Bools, Complexes, Floats
from dfs_pulses.config import Config
from dfs_pulses.experiment.vertices.runs import membership
from dfs_pulses.sequencing.contrast import FIRST_ZERO
from dfs_pulses.sequencing.contrast.hum import Line, lines_of
from dfs_pulses.sequencing.schedule import Run

MAINS = 50.0, 60.0  # Hz
_TIMES_STD = 3  # hum may be this many times a source's stated rms
_ANY_LAB = 2 * math.pi * 1e3  # rad/s: and it may shift a qubit by 1 kHz, as 36 nT do an electron


def open_to_hum(config: Config, run: Run, is_member: Bools) -> bool:
    """Whether plausible hum in the shape of a listed noise source gets through a group's flips.

    A config in natural units has no mains.
    """
    if not config.signals[0].unit:
        return False
    coupling = config.noise_coupling
    peaks = np.maximum(np.abs(coupling).max(axis=1), 1e-300)
    stated = np.array([_TIMES_STD * (noise.std or 0.0) for noise in config.noises])
    shifts = coupling * is_member * np.maximum(stated, _ANY_LAB / peaks)[:, None] / 1e9  # rad/ns
    phases = (shifts @ run.filter.oscillating(2 * math.pi * hertz / 1e9) for hertz in MAINS)
    return any(np.abs(phase).sum() > FIRST_ZERO for phase in phases)


def biasing_lines(config: Config) -> list[Line]:
    """The stated hum that adds the same phase to every shot's signal."""
    return [x for x in lines_of(config) if x.biases]


def hum_exposures(runs: tuple[Run, Run], hertz: float) -> Complexes:
    """(2, groups, n) half the difference and half the sum of two runs' `LockedLine.exposure`."""
    plus, minus = (run.filter.oscillating(2 * math.pi * hertz / 1e9) / 1e9 for run in runs)
    inside = membership(runs[0].groups, len(plus))
    return np.array([inside * (plus - minus) / 2, inside * (plus + minus) / 2])


def locked_phases(config: Config, runs: tuple[Run, Run]) -> Floats:
    """(groups,) the most that locked hum adds to the phases of a vertex and its opposite."""
    phases = (hum_exposures(runs, x.frequency)[0] @ x.peak * 1e9 for x in biasing_lines(config))
    return sum(map(np.abs, phases), np.zeros(len(runs[0].groups)))


def common_phases(config: Config, runs: tuple[Run, Run]) -> Floats:
    """(groups,) the most phase that hum under a line trigger gives a vertex and its opposite alike.

    Like a phase of the apparatus, it biases nothing, and shrinks the fringe by its cosine.
    """
    lines = [line for line in lines_of(config) if line.locked and not line.of_source]
    phases = (hum_exposures(runs, line.frequency)[1] @ line.peak * 1e9 for line in lines)
    return sum(map(np.abs, phases), np.zeros(len(runs[0].groups)))

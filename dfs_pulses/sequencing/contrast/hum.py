"""The lines of hum, and which of them have the same phase in every shot.

A line at a random phase costs contrast. A locked one adds a steady phase instead, of unknown sign.
See "Hum in step with the shots" in docs/platforms.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.config import Config
from dfs_pulses.sequencing.schedule import Run, Sequencer

_SAME = 1e-9  # relative; frequencies that were written in different units differ by rounding


@dataclass(frozen=True)
class Line:
    """All hum at one `frequency`, in Hz. Its sources share their phase.

    Attributes:
        amplitudes: (noise sources,) the peak of each, in its own unit.
        peak: (n,) each qubit's peak shift in rad/ns.
        of_source: it is pickup from the lock-in signals' own source.
        locked: it may have one phase in all shots.
        scrambled: it may have another phase in each. Attempts at heralding, which take a random
            time after the trigger, leave a line somewhere in between, and then both are true.
        biases: it is locked, and chopping does not cancel it. A source's pickup is never cancelled.
    """

    frequency: float
    amplitudes: Floats
    peak: Floats
    of_source: bool
    locked: bool
    scrambled: bool
    biases: bool

    @property
    def omega(self) -> float:
        """In rad/ns."""
        return 2 * math.pi * self.frequency / 1e9


def lines_of(config: Config) -> list[Line]:
    """One for each stated frequency."""
    lines, hums = [], [dict(noise.hum) for noise in config.noises]
    for frequency in dict.fromkeys(frequency for hum in hums for frequency in hum):
        amplitudes = np.array([hum.get(frequency, 0.0) for hum in hums])
        of_source = math.isclose(frequency, config.frequency or 0.0, rel_tol=_SAME)
        mains = config.line_trigger
        harmonic = mains is not None and abs(math.remainder(frequency, mains)) < _SAME * frequency
        locked = of_source or harmonic
        scrambled = not locked or bool(config.platform.mean_failures)
        peak = amplitudes @ config.noise_coupling / 1e9
        biases = of_source or (harmonic and not config.chop)
        lines.append(Line(frequency, amplitudes, peak, of_source, locked, scrambled, biases))
    return lines


@dataclass(frozen=True)
class LockedLine:
    """What a run feels of hum that has one unknown phase ψ in all shots.

    Shifts b_j sin(2π f t + ψ) in rad/s, with t from the program's start, add the phase
    Re(exp(-iψ) Σ b_j exposure_j) to a group. The stated b is `amplitudes @ noise_coupling`.

    Attributes:
        frequency: f, in Hz.
        amplitudes: (noise sources,) the peak of each, in its own unit.
        exposure: (n,) in seconds.
        of_source: the line goes off with the lock-in signals' source, so chopping leaves it in.
    """

    frequency: float
    amplitudes: Floats
    exposure: Complexes
    of_source: bool


def locked_lines(sequencer: Sequencer, run: Run) -> list[LockedLine]:
    """The hum at multiples of `line_trigger`, and in lock-in at the signals' own frequency."""
    return [
        LockedLine(x.frequency, x.amplitudes, run.filter.oscillating(x.omega) / 1e9, x.of_source)
        for x in lines_of(sequencer.config)
        if x.locked
    ]

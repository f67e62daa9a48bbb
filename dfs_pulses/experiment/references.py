"""What a calibration plays, and what follows from it. See docs/estimation.md, "Calibration".

Its programs are the experiment's settings, then an echo (k = 0, which feels no field) at four
analysis phases, then all qubits in |0⟩, then all in |1⟩.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.phasors import Phasors, fit_phasors, wrapped
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import FringeCalibration
from dfs_pulses.sequencing.contrast import predict
from dfs_pulses.sequencing.forms.templates import Templates

_ECHO_PHASES = np.arange(4) * np.pi / 2
_HIGHEST_READING = 200_000  # twice the most photons that a config may expect
_CLEAR_SIGMAS, _CLEAR_ECHO_SIGMAS = 5, 4  # of a contrast, for its phase to be worth correcting
_FADED = 0.6  # of the contrast that the echo leads one to expect
_BLIND = 0.5  # of the configured readout efficiency


def programs(experiment: Experiment) -> list[Any]:
    sequencer = experiment.sequencer
    echo, builder = sequencer.echo(), Templates(sequencer.controls)
    schedules = [sequencer.schedule(echo, theta) for theta in _ECHO_PHASES]
    schedules += [sequencer.reference(0), sequencer.reference(1)]
    extra = [builder.program(schedule) for schedule in schedules]
    return experiment.programs() + extra


def order(experiment: Experiment, shots: int, seed: int) -> Ints:
    """About `shots` shots of each fringe, of the echo and of each state, shuffled."""
    phases = [*experiment.model.phases[experiment.settings.fringe], *[len(_ECHO_PHASES)] * 4, 1, 1]
    repeats = [math.ceil(shots / count) for count in phases]
    return np.random.default_rng(seed).permutation(np.repeat(np.arange(len(repeats)), repeats))


def evaluate(experiment: Experiment, order: Ints, readings: Ints) -> dict[str, Any]:
    """The fields `fringes`, `counts`, `echo_share` and `warnings` of a `Calibration`."""
    platform, model = experiment.config.platform, experiment.model
    kept = experiment.outcomes(order, readings, np.zeros(len(order))).kept
    readings = readings[:, : len(platform.detector_groups)]
    counts = _histograms(order - len(experiment.settings) - len(_ECHO_PHASES), readings)
    readout = Readout.of(platform, counts)
    found = _phasors(experiment, order, readout.weights(readings).prod(axis=1) * kept)

    # The settings that play +k show φ + offset, and those that play -k show φ - offset.
    plus, minus, echo = slice(0, -1, 2), slice(1, None, 2), found.value[-1]
    offset = np.angle(found.value[plus] * found.value[minus].conj()) / 2
    offset += np.pi * (np.cos(offset - np.angle(echo)) < 0)  # the echo settles the half turn
    offset_std = np.minimum(np.sqrt(found.variance[plus] + found.variance[minus]) / 2, np.pi)
    contrast = np.minimum((np.abs(found.value[plus]) + np.abs(found.value[minus])) / 2, 1)
    contrast_std = np.sqrt(1 / found.radial[plus] + 1 / found.radial[minus]) / 2
    echo_is_clear = found.significance[-1] > _CLEAR_ECHO_SIGMAS**2
    clear = (contrast > _CLEAR_SIGMAS * contrast_std) & echo_is_clear

    columns = model.vertex, model.time, contrast, contrast_std, wrapped(offset) * clear, offset_std
    sequencer = experiment.sequencer
    echo_share = abs(echo) / predict(sequencer, sequencer.echo()).contrast
    faded = echo_is_clear & (
        contrast + 2 * contrast_std < _FADED * np.minimum(1, echo_share * model.contrast)
    )
    return {
        "fringes": tuple(
            FringeCalibration(**dict(zip(FringeCalibration.model_fields, row, strict=True)))
            for row in zip(*(column.tolist() for column in columns), strict=True)
        ),
        "counts": counts,
        "echo_share": float(echo_share) if echo_is_clear and platform.contrast is None else None,
        "warnings": tuple(_warnings(experiment, readout, clear, faded)),
    }


def _histograms(state: Ints, readings: Ints) -> tuple[tuple[list[int], ...], ...]:
    """[state][detector][reading], from the shots whose `state` is 0 or 1."""
    tables = [np.minimum(readings[state == each], _HIGHEST_READING) for each in (0, 1)]
    size = max(2, 1 + max(int(table.max()) for table in tables))
    return tuple(
        tuple(np.bincount(column, minlength=size).tolist() for column in table.T)
        for table in tables
    )


def _phasors(experiment: Experiment, order: Ints, parity: Floats) -> Phasors:
    """Two for each fringe, from its settings with +k and with -k, and a last one for the echo."""
    settings = experiment.settings
    halves = 2 * settings.fringe + (settings.sign < 0)
    groups = np.concatenate([halves, np.full(len(_ECHO_PHASES), halves.max() + 1)])
    signal, weight = (np.bincount(order, parity**power)[: len(groups)] for power in (1, 2))
    member = np.eye(groups.max() + 1)[groups]
    turn = np.exp(1j * np.concatenate([settings.theta, _ECHO_PHASES]))
    return fit_phasors(weight @ member, signal * turn @ member, weight * turn**2 @ member)


def _warnings(
    experiment: Experiment, readout: Readout, clear: Bools, faded: Bools
) -> Iterator[str]:
    model = experiment.model
    for fringe in np.flatnonzero(~clear):
        yield (
            f"There is no clear fringe for {model.describe(int(fringe))}, so this calibration "
            "corrects nothing for it. More shots may help."
        )
    if faded.any():
        moving = "the signals' wander" if experiment.tracking else "hum, a drift or unlisted noise"
        yield (
            f"The fringe of {model.describe(int(np.flatnonzero(faded)[-1]))} has lost far more "
            f"contrast than the echo, so the pulses are not at fault. Suspect {moving}."
        )
    blind = np.flatnonzero(readout.efficiencies < _BLIND * experiment.readout.efficiencies)
    if len(blind):
        names = ", ".join(experiment.config.platform.measurements[index] for index in blind)
        yield (
            f"A flip changes the readings of {names} far less than configured. Check "
            "that it is a π pulse (pi_time, amplitude, a `flip` stage), and check the detectors."
        )

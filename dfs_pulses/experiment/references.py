"""What a calibration plays, and what follows from it. See docs/estimation.md, "Calibration".

Its programs are the experiment's settings, then for each way to group the qubits an echo (k = 0,
which feels no field) at four analysis phases, then all qubits in |0⟩, then all in |1⟩.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config.groups import Partition
from dfs_pulses.estimation.fringes import Fringes, fit_fringes, moments, wrapped
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.calibration import FringeCalibration
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.grouping import Grouping
from dfs_pulses.sequencing.contrast import predict_groups
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import Schedule

_ECHO_PHASES = np.arange(4) * np.pi / 2
_HIGHEST_READING = 200_000  # twice the most photons that a config may expect
_CLEAR_SIGMAS, _CLEAR_ECHO_SIGMAS = 5, 4  # of a contrast, for its phase to be worth correcting
_FADED = 0.6  # of the contrast that the echo leads one to expect
_BLIND = 0.5  # of the configured readout efficiency


def _partitions(experiment: Experiment) -> list[Partition]:
    return list(dict.fromkeys(experiment.record.partitions))


def schedules(experiment: Experiment) -> list[Schedule]:
    """One for each setting of a calibration."""
    sequencer = experiment.sequencer
    echoes = [sequencer.echo(groups) for groups in _partitions(experiment)]
    return [
        *map(experiment.schedule, range(len(experiment.settings))),
        *(sequencer.schedule(echo, theta) for echo in echoes for theta in _ECHO_PHASES),
        *map(sequencer.reference, (0, 1)),
    ]


def programs(experiment: Experiment) -> list[Any]:
    return list(map(Templates(experiment.sequencer.controls).program, schedules(experiment)))


def order(experiment: Experiment, shots: int, seed: int) -> Ints:
    """About `shots` shots of each fringe, of each echo and of each state, shuffled."""
    fringe, echoes = experiment.settings.fringe, len(_ECHO_PHASES) * len(_partitions(experiment))
    sharing = [*np.bincount(fringe)[fringe], *[len(_ECHO_PHASES)] * echoes, 1, 1]
    repeats = [math.ceil(shots / count) for count in sharing]
    return np.random.default_rng(seed).permutation(np.repeat(np.arange(len(repeats)), repeats))


def evaluate(experiment: Experiment, order: Ints, readings: Ints) -> dict[str, Any]:
    """The fields `fringes`, `counts`, `echo_share` and `warnings` of a `Calibration`."""
    platform, model, records = (
        experiment.config.platform,
        experiment.model,
        experiment.record.fringes,
    )
    states = len(experiment.settings) + len(_ECHO_PHASES) * len(_partitions(experiment))
    counts = _histograms(order - states, readings[:, : len(platform.detector_groups)])
    readout = Readout.of(platform, counts)
    halves = _halves(experiment, readout, order, readings)
    echo_phase, echo_is_clear, echo_share = _echoes(experiment, readout, order, readings)

    # The settings that play +k show φ + offset, and those that play -k show φ - offset.
    plus, minus = slice(0, None, 2), slice(1, None, 2)
    offset = (halves.phase[plus] - halves.phase[minus]) / 2
    offset += np.pi * (np.cos(offset - echo_phase) < 0)  # the echo settles the half turn
    offset_std = np.minimum(np.sqrt(halves.variance[plus] + halves.variance[minus]) / 2, np.pi)
    contrast = (halves.contrast[plus] + halves.contrast[minus]) / 2
    contrast_std = np.hypot(halves.contrast_std[plus], halves.contrast_std[minus]) / 2
    clear = (contrast > _CLEAR_SIGMAS * contrast_std) & echo_is_clear
    expected = np.minimum(1, echo_share * model.contrast)
    faded = echo_is_clear & (contrast + 2 * contrast_std < _FADED * expected)

    vertex = np.array([fringe.vertex for fringe in records])
    columns = vertex, model.time, contrast, contrast_std, wrapped(offset) * clear, offset_std
    is_predicted = echo_is_clear.all() and platform.contrast is None
    return {
        "fringes": tuple(
            FringeCalibration(**dict(zip(FringeCalibration.model_fields, row, strict=True)))
            for row in zip(*(column.tolist() for column in columns), strict=True)
        ),
        "counts": counts,
        "echo_share": float(echo_share.mean()) if is_predicted else None,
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


def _halves(experiment: Experiment, readout: Readout, order: Ints, readings: Ints) -> Fringes:
    """Two for each fringe, from its settings with +k and with -k."""
    settings, probes = experiment.settings, experiment.model.probes
    sums = np.zeros((4, len(probes.fringe)), dtype=complex)
    for setting in range(len(settings)):
        grouping = experiment.groupings[settings.vertex[setting]]
        kept, parity, _ = grouping.read(readout, readings[order == setting])
        own = settings.probes[setting, : kept.shape[1]]
        sums[:, own] += moments(parity, probes.theta[own], 1.0 * kept).sum(axis=1)
    return fit_fringes(sums, 2 * probes.fringe + (probes.sign < 0))


def _echoes(
    experiment: Experiment, readout: Readout, order: Ints, readings: Ints
) -> tuple[Floats, Bools, Floats]:
    """(F,) of the echo of each fringe's group: its phase, whether it is clear, and its contrast
    over the predicted one.
    """
    sequencer, first, found = experiment.sequencer, len(experiment.settings), {}
    for groups in _partitions(experiment):
        grouping, sums = Grouping(experiment.config.platform, groups), []
        for setting, theta in enumerate(_ECHO_PHASES, first):
            kept, parity, _ = grouping.read(readout, readings[order == setting])
            sums.append(moments(parity, theta, 1.0 * kept).sum(axis=1))
        echo = fit_fringes(np.stack(sums, axis=-1), np.zeros(len(sums), dtype=int))
        predicted = [x.contrast for x in predict_groups(sequencer, sequencer.echo(groups))]
        found[groups] = np.array(
            [echo.phase[:, 0], echo.significance[:, 0], echo.contrast[:, 0] / predicted]
        )
        first += len(_ECHO_PHASES)
    partitions = experiment.record.partitions
    rows = [found[partitions[x.vertex]][:, x.group] for x in experiment.record.fringes]
    phase, significance, share = np.transpose(rows)
    return phase, significance > _CLEAR_ECHO_SIGMAS**2, share


def _warnings(
    experiment: Experiment, readout: Readout, clear: Bools, faded: Bools
) -> Iterator[str]:
    model = experiment.model
    for fringe in np.flatnonzero(~clear):
        yield (
            f"There is no clear fringe for {model.names[fringe]}, so this calibration "
            "corrects nothing for it. More shots may help."
        )
    if faded.any():
        moving = "the signals' wander" if experiment.tracking else "hum, a drift or unlisted noise"
        yield (
            f"The fringe of {model.names[np.flatnonzero(faded)[-1]]} has lost far more "
            f"contrast than the echo, so the pulses are not at fault. Suspect {moving}."
        )
    blind = np.flatnonzero(readout.efficiencies < _BLIND * experiment.readout.efficiencies)
    if len(blind):
        names = ", ".join(experiment.config.platform.measurements[index] for index in blind)
        yield (
            f"A flip changes the readings of {names} far less than configured. Check "
            "that it is a π pulse (pi_time, amplitude, a `flip` stage), and check the detectors."
        )

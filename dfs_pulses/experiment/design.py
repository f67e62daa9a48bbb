"""From a config to the record of its plan: vertices, ladders of sensing times, and settings."""

import math
from collections.abc import Iterator
from itertools import product
from statistics import fmean

import numpy as np
from scipy.special import j0

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.config import Config
from dfs_pulses.display import duration
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.model import UNWRAPPED_PHASE
from dfs_pulses.experiment.mains import common_phases, locked_phases, open_to_hum
from dfs_pulses.experiment.modelling import half_turn_amplitudes
from dfs_pulses.experiment.records import FringeRecord, PlanRecord, SettingRecord, even_settings
from dfs_pulses.experiment.vertices import (
    LEAST_SHARE_KEPT,
    Objective,
    RunPair,
    Vertex,
    choose_checks,
)
from dfs_pulses.experiment.vertices.leaks import may_leak
from dfs_pulses.sequencing.contrast import biases, gate_warnings, phase_cycle, whole_period_notes
from dfs_pulses.sequencing.schedule import Sequencer, sequencer_for

# Of the information, with a chopped source: each phase is a difference of two from half the shots.
CHOPPED_SHARE = 1 / 4
_PHASES = 16  # at the longest time: never more than 11° from the steepest point
_FEW_PHASES = 4  # on short rungs, and all that digital gates can set
_LEAST_SPAN = 2  # of a ladder's longest time over its shortest
_MOST_RATIO = 3  # of a rung's time over that of the one below
_WANDER_SIGMAS = 3.5  # a wandering signal is this far from its mean for 0.05% of the time
_MEAN_SIGMAS = 4  # of `mean_std`, within which the ladder counts the turns of a leaking mean
_HUM_PASSES = 3  # by then a rung is short beside the hum's period, or the budget has the rest
_FADED = 0.05  # a predicted contrast so low that a figure is likely to be in the wrong key
# Errors of positions and sensitivities: a fringe is tested if even a rare lab's could let hum
# invert it, and the plan warns if those of one lab in twenty could.
_SIGMAS_TO_TEST, _SIGMAS_TO_WARN = 4, 2
_ROUNDING = 1e-9  # of a phase of order one, or of the largest singular value


def design(config: Config, grid: int, frame: int) -> PlanRecord:
    """The plan for instruments whose edges lie on `grid` and whose shots fill `frame`, in ns.

    Leaks and locked hum are weighed against the statistical error of `run.shots`.
    """
    sequencer = sequencer_for(config, grid, frame)
    time = _playable(config, sequencer, config.sensing_time)
    objective = Objective(sequencer, time, signal_share(config, config.check_share))
    choice = objective.choose()
    most_played = choice.vertices[choice.rates.argmax()]
    checks = choose_checks(sequencer, most_played.groups) if config.check_share else []
    coupling, exposure = config.signal_coupling, time * sequencer.waveform_factor
    by_vertex = [x.k_by_group @ coupling.T * exposure for x in choice.vertices]
    slopes = np.vstack(by_vertex)  # (L, s): a row for each group of each vertex
    scale = 1 / (np.linalg.norm(coupling, axis=1) * exposure + ~coupling.any(axis=1))
    bounds = _bounds(config, slopes)
    by_ranges = [np.abs(own) @ bounds for own in by_vertex]
    ladders, unknown = [], []
    for vertex, own in zip(choice.vertices, by_ranges, strict=True):
        ladder, added = _ladder(objective, sequencer, time, vertex, own)
        ladders.append(ladder)
        unknown.append(added)
    ladders += [[objective.pair(check, time)] for check in checks]
    fringes = list(_fringes(config, ladders, len(choice.vertices)))
    if max(fringe.contrast for fringe in fringes) ** 2 < LEAST_SHARE_KEPT:
        raise InputError("the noise leaves no contrast at all; shorten sensing.time")

    # A signal without a range is taken to keep the phase within half a turn.
    felt, reach = (
        np.abs(slopes * scale) > _ROUNDING,
        np.concatenate(by_ranges) + np.concatenate(unknown),
    )
    reach = np.where(felt[:, bounds == 0].any(axis=1), np.maximum(reach, np.pi), reach)
    unranged = felt.any(axis=0) & np.array([signal.range is None for signal in config.signals])
    for_signals = signal_share(config, config.check_share * bool(checks))
    rungs = slice(None) if config.platform.preparation == "product" else slice(-1, None)
    signal_runs = [pair.runs[0] for ladder in ladders[: len(by_vertex)] for pair in ladder[rungs]]
    in_pulses = biases(sequencer, signal_runs)
    notes = [
        *_notes(config, sequencer, ladders, unranged, len(checks)),
        *whole_period_notes(sequencer, ladders[choice.rates.argmax()][-1].runs[0]),
        *(x.warning for x in in_pulses),
    ]
    _, sizes, directions = np.linalg.svd(slopes * scale, full_matrices=False)
    return PlanRecord(
        vertices=tuple(vertex.k.tolist() for vertex in choice.vertices),
        rates=choice.rates.tolist(),
        lower_bound=choice.lower_bound / for_signals,
        fringes=tuple(fringes),
        settings=tuple(_settings(config, fringes, [*choice.vertices, *checks])),
        reach=np.where(felt.any(axis=1), reach, np.pi).tolist(),
        scale=scale.tolist(),
        span=directions[sizes > _ROUNDING * sizes[0]].T.tolist(),
        grid=grid,
        frame=frame,
        notes=tuple(notes),
        pulse_bias=sum(bias.phase for bias in in_pulses),
        checks=tuple(check.k.tolist() for check in checks),
        waveform_factor=sequencer.waveform_factor,
        groups=tuple(x.groups for x in (*choice.vertices, *checks) if config.platform.groups),
    )


def signal_share(config: Config, check_share: float) -> float:
    """What chopping and checks leave of the information on the signals."""
    return (CHOPPED_SHARE if config.chop else 1) * (1 - check_share)


def _bounds(config: Config, slopes: Floats) -> Floats:
    """(s,) how far from zero each signal may be at any moment; zero if that is not known."""
    return np.array(
        [
            (signal.range or half_turn) + _WANDER_SIGMAS * signal.wander
            if signal.wander
            else signal.range or 0.0
            for signal, half_turn in zip(config.signals, half_turn_amplitudes(slopes), strict=True)
        ]
    )


def _ladder(
    objective: Objective, sequencer: Sequencer, time: float, vertex: Vertex, by_ranges: Floats
) -> tuple[list[RunPair], Floats]:
    """A vertex's runs by rising time, and the phase (groups,) beyond `by_ranges` that they allow.

    That is what leaking means and hum under a line trigger add, scaled to the longest time.
    """
    config = sequencer.config

    def climb(added: Floats) -> list[RunPair]:
        rungs = _rungs(config, sequencer, time, float(np.max(by_ranges + added)))
        return [objective.pair(vertex, rung) for rung in rungs]

    leaks = vertex.k_by_group @ config.noise_coupling.T * time * may_leak(config)
    added = leaked = _MEAN_SIGMAS * np.linalg.norm(leaks * objective.unknown_means, axis=1)
    ladder = climb(added)
    # A shorter window averages less of the hum away, so new rungs may call for more room again.
    for _ in range(_HUM_PASSES if config.line_trigger else 0):
        shortest = ladder[0].runs
        hum = locked_phases(config, shortest) * time / shortest[0].time
        added = np.maximum(added, leaked + hum)
        ladder = climb(added)
    return ladder, added


def _rungs(config: Config, sequencer: Sequencer, time: float, reach: float) -> list[float]:
    """Sensing times up to `time`, of which the shortest cannot wrap a phase within ± `reach`."""
    if reach <= UNWRAPPED_PHASE:
        return [time]
    span = max(_LEAST_SPAN, reach / UNWRAPPED_PHASE)
    steps = math.ceil(math.log(span, _MOST_RATIO))
    shorter = [time * span ** (-step / steps) for step in range(steps, 0, -1)]
    return sorted({time, *(_playable(config, sequencer, rung) for rung in shorter)})


def _playable(config: Config, sequencer: Sequencer, time: float) -> float:
    """The nearest sensing time at or below this one that the sequencer can play."""
    if time >= sequencer.shortest_time * (1 - _ROUNDING):
        return sequencer.allowed_time(time)
    clock = "sensing.frequency" if config.frequency else f"the grid of {sequencer.controls.grid} ns"
    ranges = ", ".join(f"{s.name} ± {s.range:g} {s.unit}" for s in config.signals if s.range)
    cure = f"the ranges ({ranges}) and any `wander` need it to count the fringes, so narrow them"
    raise InputError(
        f"a sensing time of {time:.3g} s is too short for {clock}; "
        + ("lengthen sensing.time" if time == config.sensing_time else cure)
    )


def _fringes(config: Config, ladders: list[list[RunPair]], vertices: int) -> Iterator[FringeRecord]:
    """Vertex by vertex, with the source on and then off, by rising time, and group by group."""
    measured = config.platform.contrast
    for vertex, ladder in enumerate(ladders):
        for source, pair in product((True, False) if config.chop else (True,), ladder):
            run, finely = pair.runs[0], pair is ladder[-1] and config.platform.drive == "iq"
            common = common_phases(config, pair.runs)
            usually, at_least = np.maximum([j0(common), np.cos(np.minimum(common, np.pi))], _FADED)
            for number, (group, both) in enumerate(zip(run.groups, pair.predictions, strict=True)):
                is_member = np.isin(np.arange(config.qubits), group)
                plus, minus = (np.where(is_member, each.k, 0).tolist() for each in pair.runs)
                strays = any(x.could_invert(_SIGMAS_TO_TEST) for x in both)
                could_invert = strays or open_to_hum(config, run, is_member)
                intact = fmean(x.intact_contrast for x in both) * at_least[number]
                yield FringeRecord(
                    vertex=vertex,
                    group=number,
                    time=run.time,
                    cycles=run.cycles,
                    phases=_PHASES if finely else _FEW_PHASES,
                    played=(plus, minus),
                    contrast=measured or fmean(x.contrast for x in both) * usually[number],
                    duration=pair.duration,
                    source=source,
                    check=vertex >= vertices,
                    inverted=all(x.inverted for x in both),
                    # Chopping cancels an inversion, and that of a check biases nothing.
                    open_to_hum=could_invert and vertex < vertices and not config.chop,
                    fragile=any(x.fragile for x in both),
                    intact=None if measured else intact,
                    quiet=None if measured else fmean(x.quiet_contrast for x in both),
                )


def _settings(
    config: Config, fringes: list[FringeRecord], vertices: list[Vertex]
) -> Iterator[SettingRecord]:
    """Each analysis phase of each run, once for each step of the cycle against lone fringes."""
    for number, fringe in enumerate(fringes):
        if fringe.group == 0:
            for turned in phase_cycle(config.platform, vertices[fringe.vertex].groups):
                for setting in even_settings([fringe.phases], number):
                    yield setting.model_copy(update={"turned": turned})


def _notes(
    config: Config, sequencer: Sequencer, ladders: list[list[RunPair]], unranged: Bools, checks: int
) -> Iterator[str]:
    if unranged.any():
        names = ", ".join(config.names[index] for index in np.flatnonzero(unranged))
        yield f"No `range` is given for {names}: phases beyond ±π would be misread."
    if not math.isclose(window := ladders[0][-1].runs[0].time, config.sensing_time):
        yield f"The window is cut to {duration(window)}, a whole number of periods."
    if config.instruments:  # the simulated lab does not suffer this loss
        yield from gate_warnings(sequencer, [ladder[-1].runs[0] for ladder in ladders])
    if config.platform.drive == "digital":
        yield "Digital gates set only four analysis phases: errors may be up to 1.4 times larger."
    if config.check_share and not checks:
        yield (
            f"{'The groups have' if config.platform.groups else 'The array has'} no spare "
            "dimension: every run feels a signal or the noise, so none can test the model, and "
            "check_share has no effect. Add a sensor, or use `chop`."
        )
    predictions = [
        x for ladder in ladders for pair in ladder for both in pair.predictions for x in both
    ]
    if any(prediction.fragile for prediction in predictions) and not config.chop:
        yield (
            "The stated hum is strong enough to invert a fringe, so no result will be reliable. "
            "Raise sensing.cycles or leave them to be chosen, change sensing.time, or use `chop`."
        )
    elif (
        any(prediction.could_invert(_SIGMAS_TO_WARN) for prediction in predictions)
        and not config.chop
    ):
        yield (
            "Within the stated position_std and sensitivity_std, the stated hum may invert a "
            "fringe, and no result would be reliable. Shorten sensing.time, or use `chop`."
        )
    platform, faded = config.platform, ladders[0][-1].contrasts.max() < _FADED
    if platform.species == "nv" and faded and not (platform.dephasing_time or platform.contrast):
        yield (
            "coherence_time is T2, and also acts during the echoed gate. If you have entered T2* "
            "there, move it to dephasing_time."
        )
    listed = [source.name for source in (*config.signals, *config.noises) if not source.profile]
    if config.position_std and listed:
        yield (
            f"position_std has no effect on {', '.join(listed)}, as `values` do not say how a "
            "field changes with position. Give a `profile` to have it in the error budget."
        )

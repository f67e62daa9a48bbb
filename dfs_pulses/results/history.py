"""A campaign's course in time, boiled down to a size that does not depend on its length."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.estimation.drift import fitting_wanders
from dfs_pulses.estimation.fit import Fit, influence
from dfs_pulses.estimation.ladder import unwrap
from dfs_pulses.estimation.model import Ladder, Model
from dfs_pulses.estimation.phasors import ANY_ANGLE, NetPhases, net_phases, phasors_of
from dfs_pulses.storage.campaign_file import Shots, reading
from dfs_pulses.views.result import Result

_POINTS = 500  # of a curve
_MOST_BINS, _LEAST_BIN_SHOTS = 4096, 10  # of the Allan deviation's finest division of lab time
_PIECES = 24  # of lab time, each with an estimate of its own
_FAINT_PRIOR = 1e-6  # of the whole information, so that a piece without shots can be solved for
_UNMEASURED = 1e4  # times the final variance: a piece that says so little is left out
_LINEAR = 2.0  # rad of fitting wander, which is twice the swing: up to here a fringe is straight
_PLACED = 0.5  # rad²: a piece whose phase is known less well cannot be placed on the circle
_SETTLED = 3.0  # a tracked estimate counts once its error bar is within this factor of the usual


@dataclass(frozen=True)
class Log:
    """Some shots of the file: after `shots` (points,) of them, at the lab `time` (points,).

    `estimate`, `std` and the simulated `truth` (zero for a real lab) are (points, signals).
    """

    shots: Ints
    time: Floats
    estimate: Floats
    std: Floats
    truth: Floats


@dataclass(frozen=True)
class Series:
    """What the shots in each bin of `seconds` say of the signals, taken alone.

    `sums` (bins, signals) is each bin's deviation from the final estimate, times its `counts` of
    shots. The `piece_…` arrays are a coarser division: (pieces,), and (pieces, signals) twice.
    """

    seconds: float
    sums: Floats
    counts: Floats
    piece_time: Floats
    piece_value: Floats
    piece_std: Floats

    def allan(self, signal: int) -> tuple[Floats, Floats, Floats]:
        """Averaging times up to a third of the campaign, their shots, and the Allan deviation.

        It is the overlapping kind. Windows that lie mostly in a pause are left out.
        """
        sums, counts = (np.cumsum(np.pad(x[:, signal], (1, 0))) for x in (self.sums, self.counts))
        third, rows = len(self.sums) // 3, []
        for span in np.unique(np.geomspace(1, third, third.bit_length()).round().astype(int)):
            shots = counts[span:] - counts[:-span]
            means = (sums[span:] - sums[:-span]) / np.maximum(shots, 1)
            filled = shots > shots.max() / 2
            if (pairs := filled[span:] & filled[:-span]).any():
                steps = (means[span:] - means[:-span])[pairs]
                rows.append(
                    (span * self.seconds, shots[filled].mean(), np.sqrt(np.mean(steps**2) / 2))
                )
        seconds, shots, deviation = np.reshape(rows, (-1, 3)).T
        return seconds, shots, deviation


def log_by_shots(result: Result) -> Log:
    """At shot numbers that are evenly spaced on a logarithmic axis."""
    return _log(result, np.geomspace(min(10, result.shots), result.shots, _POINTS))


def log_by_time(result: Result) -> Log:
    """At evenly spaced shots."""
    return _log(result, np.linspace(1, result.shots, 2 * _POINTS))


def _blocks(result: Result) -> Iterator[Shots]:
    with reading(result.file) as campaign:
        yield from campaign.blocks(result.shots)


def _log(result: Result, wanted: Floats) -> Log:
    shots, parts = np.unique(wanted.round().astype(int)), []
    steady_truth = np.array(result.plan.config.simulation.truth) * result.simulated
    for block in _blocks(result):
        rows = (
            shots[(shots > block.first) & (shots <= block.first + len(block.time))]
            - 1
            - block.first
        )
        truth = np.tile(steady_truth, (len(rows), 1)) if block.truth is None else block.truth[rows]
        parts.append((block.time[rows], block.estimate[rows], block.std[rows], truth))
    return Log(shots, *(np.concatenate(column) for column in zip(*parts, strict=True)))


def series(result: Result) -> Series:
    """By the method that suits the campaign."""
    conclusion, model = result.assessment.conclusion, result.plan.experiment.model
    if conclusion.fit is None:
        return _from_the_filter(result)
    if conclusion.fit.used.any():
        wanders = fitting_wanders(model, conclusion.fit, conclusion.tally)
        if np.max(np.abs(model.slopes) @ wanders) < _LINEAR:
            return _from_scores(result, conclusion.fit)
    return _from_phasors(result)


def _binned(result: Result, bins: int) -> Iterator[tuple[Shots, Ints]]:
    """Each block, with the bin of each of its shots."""
    for block in _blocks(result):
        yield block, np.minimum(block.time / _length(result) * bins, bins - 1).astype(int)


def _length(result: Result) -> float:
    return result.assessment.conclusion.tally.elapsed + result.plan.shot_duration


def _fine_bins(result: Result) -> int:
    """A multiple of the pieces, so that each has as many."""
    return _PIECES * max(1, min(_MOST_BINS, result.shots // _LEAST_BIN_SHOTS) // _PIECES)


def _in_pieces(values: Floats) -> Floats:
    return np.asarray(values.reshape(_PIECES, -1, values.shape[1]).sum(axis=1))


def _series(result: Result, sums: Floats, counts: Floats, values: Floats, stds: Floats) -> Series:
    filled = _in_pieces(counts).any(axis=1)
    times = (np.arange(_PIECES) + 0.5) * _length(result) / _PIECES
    return Series(
        _length(result) / len(sums), sums, counts, times[filled], values[filled], stds[filled]
    )


def _from_scores(result: Result, whole: Fit) -> Series:
    """To first order about the final fit, which holds while a phase moves by less than a radian."""
    experiment, bins = result.plan.experiment, _fine_bins(result)
    model = experiment.model
    scores, information = np.zeros((2, bins, len(model.vertex)))
    counts = np.zeros((bins, len(model.scale)))
    for block, place in _binned(result, bins):
        parity = experiment.outcomes(block.setting, block.readings, block.time).parity
        cells = place * len(model.vertex) + model.settings.fringe[block.setting]
        for total, terms in zip(
            (scores, information), influence(model, whole, block.setting, parity), strict=True
        ):
            total += np.bincount(cells, terms, total.size).reshape(total.shape)
        counts += np.bincount(place, minlength=bins)[:, None]
    sums = (
        result.shots * model.basis @ np.linalg.solve(whole.information, (scores @ model.design).T)
    )

    own = np.einsum("pf,fi,fj->pij", _in_pieces(information), model.design, model.design)
    covariances = np.linalg.inv(own + _FAINT_PRIOR * whole.information)
    points = whole.point + np.einsum("pij,pj->pi", covariances, _in_pieces(scores) @ model.design)
    variances = np.einsum("si,pij,sj->ps", model.basis, covariances, model.basis)
    unmeasured = variances > _UNMEASURED * np.diag(result.assessment.conclusion.covariance)
    values = np.where(unmeasured, np.nan, points @ model.basis.T)
    return _series(result, sums.T, counts, values, np.sqrt(variances))


def _from_phasors(result: Result) -> Series:
    """A fringe that is washed out in the whole campaign may be clear in each piece of it.

    The pieces are joined by the nearest turn, from where the ladder put the first one.
    """
    experiment, model = result.plan.experiment, result.plan.experiment.model
    sums, shots = np.zeros((2, _PIECES, len(model.settings))), np.zeros(_PIECES)
    for block, place in _binned(result, _PIECES):
        parity = experiment.outcomes(block.setting, block.readings, block.time).parity
        np.add.at(sums[0], (place, block.setting), parity)
        np.add.at(sums[1], (place, block.setting), parity**2)
        shots += np.bincount(place, minlength=_PIECES)
    pieces = net_phases(model, phasors_of(model, sums))
    at_start = unwrap(model, net_phases(model, phasors_of(model, sums[:, 0]))).phase
    courses = [_course(model, x, pieces, at_start[x.vertex]) for x in model.signal_ladders]
    phases, variances = np.array(courses).transpose(1, 0, 2)
    conclusion = result.assessment.conclusion
    values, stds = (conclusion.gain @ phases).T, np.sqrt(conclusion.gain**2 @ variances).T
    counts = shots[:, None] * np.ones_like(stds)
    return _series(result, (values - conclusion.value) * counts, counts, values, stds)


def _course(
    model: Model, ladder: Ladder, pieces: NetPhases, at_start: float
) -> tuple[Floats, Floats]:
    """(pieces,) twice: a vertex's phase at its longest time and its variance, by its best rung."""
    variance = np.minimum(pieces.variance[:, ladder.fringes], ANY_ANGLE)
    placed = variance < _PLACED
    usable = np.flatnonzero(placed.mean(axis=0) > 0.5)
    rung = usable[-1] if len(usable) else int(placed.sum(axis=0).argmax())
    fringe, known = ladder.fringes[rung], placed[:, rung]
    share = model.time_share[fringe]
    phase = np.full(_PIECES, at_start * share)
    if known.any():
        joined = np.unwrap([at_start * share, *pieces.angle[known, fringe]])[1:]
        phase = np.interp(np.arange(_PIECES), np.flatnonzero(known), joined)
    return phase / share, np.where(known, variance[:, rung], ANY_ANGLE) / share**2


def _from_the_filter(result: Result) -> Series:
    """A wandering signal's series is its logged estimate.

    A steady signal's logged estimate is a running mean, so each shot's own part in it is the change
    of that mean times the shots so far.
    """
    conclusion, bins = result.assessment.conclusion, _fine_bins(result)
    steady = result.plan.experiment.motion.wander == 0
    final_std, usual_std = (
        np.sqrt(np.diag(conclusion.covariance)),
        np.median(log_by_time(result).std, axis=0),
    )
    sums, counts = np.zeros((2, bins, len(steady)))
    total_before, settled_before = np.zeros((1, len(steady))), np.zeros((1, len(steady)), bool)
    for block, place in _binned(result, bins):
        so_far = block.first + 1 + np.arange(len(place))[:, None]
        deviation = block.estimate - conclusion.value
        totals = deviation * so_far
        usual = np.where(steady, final_std * np.sqrt(result.shots / so_far), usual_std)
        settled = block.std < _SETTLED * usual
        counted = settled & np.concatenate([settled_before, settled[:-1]])
        parts = np.where(steady, np.diff(totals, axis=0, prepend=total_before), deviation)
        np.add.at(sums, place, np.where(counted, parts, 0))
        np.add.at(counts, place, counted)
        total_before, settled_before = totals[-1:], settled[-1:]
    shots = np.maximum(_in_pieces(counts), _FAINT_PRIOR)
    values = conclusion.value + _in_pieces(sums) / shots
    return _series(result, sums, counts, values, final_std * np.sqrt(result.shots / shots))

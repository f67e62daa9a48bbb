"""Finding drift that the config does not announce, and the `wander` that would describe it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.estimation.fit import Fit
from dfs_pulses.estimation.ladder import CLEAR
from dfs_pulses.estimation.model import Ladder, Model
from dfs_pulses.estimation.phasors import TINY, net_phases, phasors_of, wrapped
from dfs_pulses.estimation.tally import Tally

_FALSE_ALARM = 4e-4  # for a steady campaign, over all vertices and all ways to split it
_SPLITS = (2, 4, 16)  # pieces of the campaign, to catch slow and faster motion
_WASHED_OUT = 0.7  # of the expected contrast: below it, a phase may have moved by radians
_SHARP = 0.1  # rad²: only an epoch whose phase is known this well can be placed on the circle
_NOTHING, _NOISY = 1e-6, 0.1  # of the largest weight, and of the usual one
_MARGIN = 2  # of the advised wander over the swing seen: too much costs little, too little a fringe
_STEEP = 0.5  # the largest mean parity of a setting that counts as lying on the slope
_RACING_SIGMAS, _FEWEST_PAIRS = 5.0, 100  # with fewer pairs, their sum is far from Gaussian
_RACING_SIZE = 0.1  # rad²: the variance of such a phase, at least; smaller ones do not wrap
_RACING_SWING = 20.0  # rad: a motion that hides within the epochs has made several turns
_MOVING = 3.0  # a signal's χ² per piece, from which it is named as one that moves


@dataclass(frozen=True)
class _Course:
    """A vertex's `phase` at its longest time in each epoch, and that phase's inverse variance."""

    phase: Floats
    weight: Floats

    def in_pieces(self, starts: Ints) -> "_Course":
        weight = np.add.reduceat(self.weight, starts) + TINY
        return _Course(np.add.reduceat(self.phase * self.weight, starts) / weight, weight)

    def well_known(self) -> Bools:
        """The epochs whose phase is not much noisier than is usual among those that have one."""
        measured = self.weight[self.weight > _NOTHING * self.weight.max()]
        return np.asarray(self.weight > _NOISY * np.median(measured))

    def centred(self) -> Floats:
        return np.asarray(self.phase - self.phase @ self.weight / (self.weight.sum() + TINY))


def too_short(model: Model, fit: Fit, tally: Tally) -> Iterator[str]:
    """A warning while the short rungs have had most of a vertex's shots.

    The estimate then rests on a short stretch at the campaign's end. A ramp that is too slow to
    show within that stretch can put it many errors from the mean.
    """
    weight = model.per_fringe(tally.sums[1])
    ladders = model.signal_ladders
    if not fit.ambiguous and any(2 * weight[x.top] < weight[x.fringes].sum() for x in ladders):
        yield (
            "Counting the fringes took most of the shots. The estimate rests on the last few, so "
            "a drift would go unseen. Take twice as many shots."
        )


def drift(config: Config, model: Model, fit: Fit, tally: Tally) -> Iterator[str]:
    """A warning, if a phase differs between parts of the campaign."""
    if (wanders := fitting_wanders(model, fit, tally)).any():
        advice = " and ".join(
            f"{wander_key(wander, signal.unit)} for {signal.name}"
            for wander, signal in zip(wanders, config.signals, strict=True)
            if wander
        )
        yield (
            "A phase moves during the campaign, so the estimate is no true mean. To follow it, "
            f'enter {advice}, with correlation_time = "{_two_digits(tally.elapsed)} s".'
        )


def fitting_wanders(model: Model, fit: Fit, tally: Tally) -> Floats:
    """(s,) a `wander` that keeps up with each signal, ramps included; zero if it holds still.

    It goes with a correlation time as long as the campaign.
    """
    ends = np.cumsum([epoch.shots for epoch in tally.epochs])
    sums = np.array([epoch.sums for epoch in tally.epochs]).transpose(1, 0, 2)
    small = _small_motions(model, fit, sums)
    threshold = _FALSE_ALARM / (len(_SPLITS) + 1) / len(small)
    courses, moving = [], False
    for ladder, course in zip(model.signal_ladders, small, strict=True):
        large = _large_motion(model, ladder, fit, sums, threshold)
        courses.append(large or course)
        moving |= large is not None or _chance_if_steady(course, ends) < threshold
    swings = _swings(model, courses, ends) if moving else np.zeros(len(model.scale))
    racing = np.abs(model.gain(1 / fit.vertices.variance)) @ _racing(model, tally) * _RACING_SWING
    return np.asarray(_MARGIN * np.maximum(swings, racing))


def _racing(model: Model, tally: Tally) -> Bools:
    """(V,) whether a phase moves so fast that it averages out within each epoch.

    On the steep part of a fringe that gives a mean parity of zero, just as a steady phase does. But
    neighbouring shots then agree with each other more than their setting's mean parity explains.
    """
    (signal, weight), (products, pairs) = tally.sums, tally.pairs
    mean = signal / (weight + TINY)
    steep = np.abs(mean) < _STEEP
    excess = model.per_fringe((products - mean**2 * pairs) * steep)[model.longest]
    pairs = model.per_fringe(pairs * steep)[model.longest]
    sure = excess > _RACING_SIGMAS * np.sqrt(2 * np.maximum(pairs, _FEWEST_PAIRS))
    return np.asarray(sure & (excess > _RACING_SIZE * model.contrast[model.longest] ** 2 * pairs))


def _small_motions(model: Model, fit: Fit, sums: Floats) -> list[_Course]:
    """Each vertex's course to first order about the fit, from `sums` (2, epochs, settings)."""
    fringe, phasors = model.settings.fringe, fit.phasors
    mean, slope = fit.parities(model)
    # A clear fringe whose turn is open is not in the fit, but can be held against its own phasor.
    own = np.where(~fit.used & (phasors.significance > CLEAR), phasors.value, 0)[fringe]
    own = own * np.exp(1j * model.settings.theta)
    mean, slope = mean + own.real, slope - own.imag
    weight = model.per_fringe(sums[1] * slope**2) + TINY
    phase = model.per_fringe((sums[0] - sums[1] * mean) * slope) / weight
    if model.chopped:
        phase = phase - phase[:, model.partner]
        weight = 1 / (1 / weight + 1 / weight[:, model.partner])
    courses = []
    for ladder in model.signal_ladders:  # the short rungs tell how the campaign began
        shares = model.time_share[ladder.fringes]
        weights, phases = weight[:, ladder.fringes], phase[:, ladder.fringes]
        total = weights @ shares**2
        courses.append(_Course((weights * phases) @ shares / total, total))
    return courses


def _large_motion(
    model: Model, ladder: Ladder, fit: Fit, sums: Floats, threshold: float
) -> _Course | None:
    """The course of a vertex whose fringe is washed out in all, but clear in single epochs.

    The shortest rung that shows it is taken, since that wraps least.
    """
    washed_out = fit.contrast < _WASHED_OUT * model.contrast
    if not washed_out[ladder.fringes].any():
        return None
    epochs = net_phases(model, phasors_of(model, sums))
    for fringe in ladder.fringes[washed_out[ladder.fringes]]:
        clear = (epochs.significance[:, fringe] > CLEAR) & (epochs.variance[:, fringe] < _SHARP)
        angle, weight = epochs.angle[:, fringe], clear / epochs.variance[:, fringe]
        centre = np.angle(weight @ np.exp(1j * angle))
        if (
            clear.sum() > 1
            and chdtrc(clear.sum() - 1, weight @ wrapped(angle - centre) ** 2) < threshold
        ):
            angle[clear] = np.unwrap(angle[clear])
            share = model.time_share[fringe]
            return _Course(angle / share, weight * share**2)
    return None


def _starts(ends: Ints, pieces: int) -> Ints:
    """The epochs at which about equal pieces of the campaign begin."""
    return np.unique(np.searchsorted(ends, np.arange(pieces) * ends[-1] / pieces, "right"))


def _chance_if_steady(course: _Course, ends: Ints) -> float:
    """The smallest p-value among the tests for a ramp and for pieces that differ."""
    middles = _Course(ends - np.diff(ends, prepend=0) / 2, course.weight).centred()
    ramp = (course.weight * middles) @ course.centred()
    chances = [chdtrc(1, ramp**2 / (course.weight @ middles**2 + TINY))]
    for count in _SPLITS:
        pieces = course.in_pieces(_starts(ends, count))
        if len(pieces.phase) > 1:
            chances.append(chdtrc(len(pieces.phase) - 1, pieces.weight @ pieces.centred() ** 2))
    return float(min(chances))


def wander_key(wander: float, unit: str) -> str:
    """The line to put into a config."""
    return f'wander = "{_two_digits(wander)} {unit}"' if unit else f"wander = {_two_digits(wander)}"


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"


def _swings(model: Model, courses: list[_Course], ends: Ints) -> Floats:
    """(s,) from lowest to highest, for the signals that clearly move or else the likeliest one."""
    pieces = [course.in_pieces(_starts(ends, max(_SPLITS))) for course in courses]
    gain = model.gain(np.array([piece.weight.sum() for piece in pieces]))
    known = np.array([piece.well_known() for piece in pieces])
    signals = gain @ (np.array([piece.centred() for piece in pieces]) * known)
    variances = gain**2 @ (known / np.array([piece.weight for piece in pieces])) + 1e-300
    chi2 = (signals**2 / variances).mean(axis=1)
    # A motion that too few epochs show clearly is still taken to be a radian.
    swings = np.maximum(np.ptp(signals, axis=1), (chi2 == 0) * model.scale)
    return np.asarray(swings * (chi2 >= min(_MOVING, chi2.max())))

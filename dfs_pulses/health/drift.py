"""Signals that move when they should not, or faster than stated.

Either way, the parities miss what was foretold in the same direction for a while. So summed over
pieces of the campaign, of one length or another, the misses scatter more than chance allows.
"""

import math

import numpy as np
from scipy.special import chdtrc

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.fringes import fit_fringes, project
from dfs_pulses.health.course import course
from dfs_pulses.health.record import Finding, Record

_FALSE_ALARM = 1e-4  # for each way to split a campaign, over all signals
# A ramp is the commonest drift, and biases a mean whose first shots went to the ladder. So it may
# raise this many times as many false alarms.
_RAMP_ALLOWANCE = 10
_SWINGS = np.arange(-12, 13)  # rad in a campaign; steeper ramps show from piece to piece
_PIECES = 4, 16, 128  # of the campaign, to catch slow and faster motion
_MARGIN = 2  # of the advised wander over that seen: too much costs little, too little a fringe
_FOLLOWED_PIECES = 64


def test_drift(record: Record) -> list[Finding]:
    """The warning names a `wander` for each signal that moves."""
    chance, excess = _scatter_in_time(record)
    if not (moving := np.flatnonzero(chance < _FALSE_ALARM / len(chance))).size:
        return []
    signals = record.experiment.config.signals
    values, _ = course(record, _FOLLOWED_PIECES)
    advice = []
    for index in moving.tolist():
        signal = signals[index]
        if signal.wander:  # a filter's misses add up as the signal diffuses
            wander, time = _MARGIN * signal.wander * math.sqrt(excess[index]), ""
        else:
            wander = _MARGIN * float(np.ptp(values[:, index]))
            time = f' with correlation_time = "{_two_digits(record.times[-1])} s"'
        amount = f'"{_two_digits(wander)} {signal.unit}"' if signal.unit else _two_digits(wander)
        advice.append(f"wander = {amount}{time} for {signal.name}")
    if all(signals[index].wander for index in moving):
        what = "The signals move faster than stated, so the error bars are too small."
    else:
        what = "A phase moves during the campaign, so the estimate is no true mean."
    text = f"{what} To follow it, enter at least {' and '.join(advice)}."
    # Motion washes fringes out, so nothing else is needed to explain that.
    return [Finding("drift", text, explains=("lost contrast", "inverted fringe"))]


def _scatter_in_time(record: Record) -> tuple[Floats, Floats]:
    """(s,) the chance of misses that scatter so much, and their χ² a piece at the finest split."""
    model, seen = record.model, record.seen
    lever = model.lever @ model.basis * model.contrast[:, None]
    inverse = np.linalg.pinv(lever.T * seen.across_weight.sum(axis=0) @ lever, hermitian=True)
    pull = lever @ inverse @ model.basis.T  # (F, s) of each fringe's score on each estimate
    misses = seen.phase_score(record.conclusion.fringes.contrast) @ pull
    variances = seen.across_weight @ pull**2 * record.conclusion.crowding + 1e-300

    chances = [_chance_of_slight_ramp(misses, variances), _chance_of_steep_ramp(record)]
    splits = [  # each is (pieces, s): the χ² of every piece's summed miss
        np.add.reduceat(misses, starts) ** 2 / np.add.reduceat(variances, starts)
        for starts in map(record.pieces, _PIECES)
    ]
    chances += [chdtrc(len(chi2), chi2.sum(axis=0)) for chi2 in splits]
    return np.min(chances, axis=0), splits[-1].mean(axis=0)


def _chance_of_slight_ramp(misses: Floats, variances: Floats) -> Floats:
    """(s,) that a straight line through the `misses` (K, s) would be so steep by chance."""
    place = np.arange(len(misses))[:, None]
    ramp = place - np.average(place * np.ones_like(misses), axis=0, weights=variances)
    chi2 = (ramp * misses).sum(axis=0) ** 2 / ((ramp**2 * variances).sum(axis=0) + 1e-300)
    return np.asarray(chdtrc(1, chi2) / _RAMP_ALLOWANCE)


def _chance_of_steep_ramp(record: Record) -> Floats:
    """(s,) that a fringe would fit so much better along a ramp by chance (Wilks's theorem).

    Over a radian or more, the misses are no longer linear, and the fit takes most of them for a
    lower contrast. A ramp that a fringe shares with its reference would do no harm.
    """
    model, conclusion = record.model, record.conclusion
    sums = record.sums[:, :, model.longest]
    turn = np.exp(1j * np.outer(_SWINGS, record.edges[:-1] / record.edges[-1]))
    along_ramps = np.array([turn**power @ x for power, x in zip((0, 0, 1, 2), sums, strict=True)])
    fits = fit_fringes(along_ramps, np.arange(len(model.longest)), passes=0)
    chi2 = 2 * project(along_ramps, fits.phase).log_likelihood(fits.contrast)
    better = (chi2.max(axis=0) - chi2[_SWINGS == 0][0]) * (model.reference[model.longest] < 0)
    # It is put down to the signal that this fringe moves by the most errors.
    pulls = np.abs(conclusion.response[:, better.argmax()]) / np.sqrt(
        np.diag(conclusion.covariance) + 1e-300
    )
    chance = chdtrc(1, better.max() / np.max(conclusion.crowding)) * len(better)
    return np.where(pulls == pulls.max(), chance, 1)


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"

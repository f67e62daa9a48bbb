"""Counting the turns of a phase, from the shortest sensing time up to the longest.

See docs/estimation.md, "Ranges and ladders".
"""

import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.estimation.fringes import CLEAR, Fringes, less_reference
from dfs_pulses.estimation.model import Model

_TURNS = range(-2, 3)  # the candidates that a rung weighs, in turns from the nearest
_TOO_WIDE = 16.0  # rad²: a belief this wide reaches beyond those candidates
_NO_TURN_FITS = 1e-30  # a rung whose turns are all less likely than this is passed over
_ONE_TURN = 1.5  # a turn stands out if the other candidates add less than half to its variance
# Of a vertex's shots, for its short rungs. With a larger share, a ramp biases the mean of the other
# shots by more errors than it shows among them.
_LARGEST_SHARE = 1 / 3


@dataclass(frozen=True)
class Phases:
    """The `phase` (L,) of each of the longest fringes, whole turns included, and its `variance`.

    A phase is `counted` if one turn stands out. Otherwise the variance spans the candidates.
    """

    phase: Floats
    variance: Floats
    counted: Bools


@dataclass(frozen=True)
class _Belief:
    """A phase's mean and variance, and the variance that it would have if its turn were certain."""

    mean: float
    variance: float
    variance_in_turn: float = 0.0

    def at(self, share: float) -> "_Belief":
        """The same belief about the phase at `share` of the sensing time."""
        return _Belief(
            self.mean * share, self.variance * share**2, self.variance_in_turn * share**2
        )


def count_turns(model: Model, fringes: Fringes) -> Phases:
    """Climb the ladder of every group of every vertex."""
    angle, angle_variance, significance = less_reference(fringes, model.reference)
    tops = []
    for rungs, reach in zip(model.rungs, model.reach.tolist(), strict=True):
        belief = _Belief(0.0, reach**2 / 3)  # the moments of an even spread over ± reach
        for fringe in rungs:
            share = float(model.time_share[fringe])
            belief = _weigh_rung(
                belief.at(share),
                bounds=reach * share if fringe == rungs[0] else None,
                angle=float(angle[fringe]),
                angle_variance=float(angle_variance[fringe]),
                chance_of_noise=math.exp(-significance[fringe] / 2),
            ).at(1 / share)
        tops.append((belief.mean, belief.variance, belief.variance_in_turn))
    phase, variance, variance_in_turn = np.array(tops).T
    one_turn = variance < _ONE_TURN * variance_in_turn
    return Phases(phase, variance, counted=one_turn & (significance[model.longest] > CLEAR))


def _weigh_rung(
    before: _Belief,
    bounds: float | None,
    angle: float,
    angle_variance: float,
    chance_of_noise: float,
) -> _Belief:
    """Weigh a rung's candidates, 2π apart, against what the rungs before it have said.

    The first rung knows only that the phase lies within ± `bounds`, which chooses among the turns
    but never pulls the phase. Later rungs combine two Gaussians, as a Kalman filter does.
    """
    if before.variance > _TOO_WIDE:
        return _Belief(before.mean, before.variance)
    nearest = (angle - before.mean + math.pi) % (2 * math.pi) - math.pi
    offsets = [nearest + 2 * math.pi * turn for turn in _TURNS]
    if bounds is None:
        miss_variance = before.variance + angle_variance
        pull, width = before.variance / miss_variance, math.sqrt(2 * math.pi * miss_variance)
        misses = offsets
    else:
        miss_variance, pull, width = angle_variance, 1.0, 2 * math.pi
        misses = [0 if offset == nearest else max(0, abs(offset) - bounds) for offset in offsets]

    # `pull` is the share of an offset by which the mean follows it.
    # Each candidate is a weight, a shift of the mean, and a variance. The last is "no fringe".
    variance_in_turn = pull * angle_variance
    candidates = [
        (
            (1 - chance_of_noise) * math.exp(-(miss**2) / (2 * miss_variance)) / width,
            pull * offset,
            variance_in_turn,
        )
        for miss, offset in zip(misses, offsets, strict=True)
    ]
    candidates.append((chance_of_noise / (2 * math.pi) + _NO_TURN_FITS, 0.0, before.variance))
    total = sum(weight for weight, _, _ in candidates)
    shift = sum(weight * x for weight, x, _ in candidates) / total
    variance = sum(weight * (v + (x - shift) ** 2) for weight, x, v in candidates) / total
    return _Belief(before.mean + shift, variance, variance_in_turn)


def is_used_up(model: Model, shots: Floats) -> bool:
    """Whether too many of the `shots` (F,) of some vertex have gone to its short rungs."""
    return any(
        shots[rungs[:-1]].sum() > max(1, _LARGEST_SHARE * shots[rungs].sum())
        for rungs in model.rungs
    )

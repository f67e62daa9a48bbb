"""Counting the turns of a phase, from the shortest sensing time up to the longest.

See docs/estimation.md, "Ranges and ladders".
"""

import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.estimation.model import Ladder, Model
from dfs_pulses.estimation.phasors import NetPhases

CLEAR = 12.0  # (contrast / its error)² from which a fringe's phase is taken at face value
_TURNS = range(-2, 3)  # the candidates that a rung weighs, in turns from the nearest
_TOO_WIDE = 16.0  # rad²: a belief this wide reaches beyond those candidates
_SURELY_NOISE = 0.9  # a rung that is this likely to show no fringe at all is skipped
_ONE_TURN = 1.5  # a turn stands out if the other candidates add less than half to its variance


@dataclass(frozen=True)
class VertexPhases:
    """Each vertex's `phase` (V,) at its longest time, whole turns included, and its `variance`.

    A vertex is `locked` if one turn stands out. Otherwise the variance spans the candidates.
    """

    phase: Floats
    variance: Floats
    locked: Bools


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


def unwrap(model: Model, rungs: NetPhases) -> VertexPhases:
    """Climb the ladder of every vertex."""
    tops = [_climb(model, ladder, rungs) for ladder in model.signal_ladders]
    one_turn = np.array([top.variance < _ONE_TURN * top.variance_in_turn for top in tops])
    return VertexPhases(
        phase=np.array([top.mean for top in tops]),
        variance=np.array([top.variance for top in tops]),
        locked=one_turn & (rungs.significance[model.longest] > CLEAR),
    )


def _climb(model: Model, ladder: Ladder, rungs: NetPhases) -> _Belief:
    """The belief about the phase at the longest time, after all rungs."""
    reach = float(model.reach[ladder.vertex])
    belief = _Belief(0.0, reach**2 / 3)  # the moments of an even spread over ± reach
    for fringe in ladder.fringes:
        share = float(model.time_share[fringe])
        belief = _weigh_rung(
            belief.at(share),
            bounds=reach * share if fringe == ladder.fringes[0] else None,
            angle=float(rungs.angle[fringe]),
            angle_variance=float(rungs.variance[fringe]),
            chance_of_noise=math.exp(-rungs.significance[fringe] / 2),
        ).at(1 / share)
    return belief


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
    if before.variance > _TOO_WIDE or chance_of_noise > _SURELY_NOISE:
        return _Belief(before.mean, before.variance)
    nearest = (angle - before.mean + math.pi) % (2 * math.pi) - math.pi
    offsets = [nearest + 2 * math.pi * turn for turn in _TURNS]
    if bounds is None:
        miss_variance = before.variance + angle_variance
        gain, width = before.variance / miss_variance, math.sqrt(2 * math.pi * miss_variance)
        misses = offsets
    else:
        miss_variance, gain, width = angle_variance, 1.0, 2 * math.pi
        misses = [0 if offset == nearest else max(0, abs(offset) - bounds) for offset in offsets]

    # Each candidate is a weight, a shift of the mean, and a variance. The last is "no fringe".
    variance_in_turn = gain * angle_variance
    candidates = [
        (
            (1 - chance_of_noise) * math.exp(-(miss**2) / (2 * miss_variance)) / width,
            gain * offset,
            variance_in_turn,
        )
        for miss, offset in zip(misses, offsets, strict=True)
    ]
    candidates.append((chance_of_noise / (2 * math.pi) + 1e-30, 0.0, before.variance))
    total = sum(weight for weight, _, _ in candidates)
    shift = sum(weight * x for weight, x, _ in candidates) / total
    variance = sum(weight * (v + (x - shift) ** 2) for weight, x, v in candidates) / total
    return _Belief(before.mean + shift, variance, variance_in_turn)

"""How wrong positions change what each qubit feels of a field."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.model import Position, Source

_STEP = 1e-3  # of a position's uncertainty, for the slope of a profile


@dataclass(frozen=True)
class PositionErrors:
    """The change of the couplings, to second order. The sources are the signals and then the noise.

    With each coordinate off by u standard deviations, the change is g·u + uᵀHu / 2.

    Attributes:
        terms: (9, sources, qubits) the sizes of its uncorrelated terms of zero mean.
        mean: (sources, qubits) what it is on average.
    """

    terms: Floats
    mean: Floats


def position_errors(config: Config) -> PositionErrors:
    """For a config with `position_std`. Its profiles are evaluated only at the first call."""
    sources = *config.signals, *config.noises
    return _expansion(config.positions, config.position_std, sources)


@lru_cache(maxsize=4)
def _expansion(
    places: tuple[Position, ...], stds: tuple[Position, ...], sources: tuple[Source, ...]
) -> PositionErrors:
    """g is `slopes`, the diagonal of H is `bends` and the rest `twists`, by central differences."""
    positions, moves = np.array(places), [np.array(stds) * axis for axis in np.eye(3)]

    def at(move: Floats) -> Floats:
        return np.array([source.coupling_near(positions + move) for source in sources])

    slopes = [(at(_STEP * a) - at(-_STEP * a)) / (2 * _STEP) for a in moves]
    # Curvatures are taken over a whole standard deviation, so that a kink stays finite.
    in_place = at(np.zeros_like(positions))
    bends = [at(a) + at(-a) - 2 * in_place for a in moves]
    twists = [
        (at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / 4 for a, b in combinations(moves, 2)
    ]
    # u² / 2 has the mean 1/2 and the variance 1/2.
    terms = [*slopes, *(bend / math.sqrt(2) for bend in bends), *twists]
    return PositionErrors(np.array(terms), np.sum(bends, axis=0) / 2)

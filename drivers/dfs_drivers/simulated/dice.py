"""Random numbers that do not depend on how a campaign is cut into blocks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dfs_pulses.arrays import Floats

_ABOVE_ZERO = 2.0**-55  # an exact 0 would have an infinite normal quantile


@dataclass(frozen=True)
class Dice:
    """The luck of `shots` consecutive shots, which depends on seed, shot and purpose alone.

    Each purpose has a stream of its own, so a new use of the dice changes no other. Renaming a
    purpose changes the readings of every dry run.
    """

    seed: int
    first_shot: int
    shots: int

    def uniform(self, purpose: str, *shape: int) -> Floats:
        """(*shape, shots) numbers between 0 and 1."""
        stream = np.random.PCG64([self.seed, int.from_bytes(purpose.encode())])
        stream.advance(self.first_shot * math.prod(shape))
        values = np.random.Generator(stream).random((self.shots, math.prod(shape)))
        return np.add(values.T, _ABOVE_ZERO, order="C").reshape(*shape, self.shots)

    def normal(self, purpose: str, *shape: int) -> Floats:
        """(*shape, shots) Gaussian numbers of mean 0 and variance 1."""
        return np.asarray(ndtri(self.uniform(purpose, *shape)))

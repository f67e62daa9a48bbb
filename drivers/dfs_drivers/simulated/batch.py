"""Consecutive shots that are simulated together, with their luck and their groups."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dfs_drivers.simulated.waveforms.programs import Programs
from dfs_pulses.arrays import Bools, Floats, Ints

_ABOVE_ZERO = 2.0**-55  # an exact 0 would have an infinite normal quantile


@dataclass(frozen=True)
class Dice:
    """The luck of `shots` consecutive shots, which depends on seed, shot and purpose alone.

    So it does not matter how a campaign is cut into blocks. Each purpose has a stream of its own,
    and a new use of the dice changes no other. Renaming a purpose changes every dry run.
    """

    seed: int
    first_shot: int
    shots: int

    def uniform(self, purpose: str, *shape: int) -> Floats:
        """(*shape, shots) numbers between 0 and 1."""
        stream = self._stream(purpose)
        stream.advance(self.first_shot * math.prod(shape))
        values = np.random.Generator(stream).random((self.shots, math.prod(shape)))
        return np.add(values.T, _ABOVE_ZERO, order="C").reshape(*shape, self.shots)

    def normal(self, purpose: str, *shape: int) -> Floats:
        """(*shape, shots) Gaussian numbers of mean 0 and variance 1."""
        return np.asarray(ndtri(self.uniform(purpose, *shape)))

    def once(self, purpose: str) -> float:
        """A number between 0 and 1 that is the same for all shots of the campaign."""
        return np.random.Generator(self._stream(purpose)).random()

    def _stream(self, purpose: str) -> np.random.PCG64:
        return np.random.PCG64([self.seed, int.from_bytes(purpose.encode())])


@dataclass(frozen=True)
class Groups:
    """All groups of one size in a batch. They are simulated side by side, whichever their shot.

    Attributes:
        places: (size, count) where their qubits are in a flattened array (qubits, shots).
        number, shot: (count,) each group's number within its shot, and that shot's in the batch.
    """

    places: Ints
    number: Ints
    shot: Ints

    @property
    def size(self) -> int:
        return len(self.places)


@dataclass(frozen=True)
class Batch:
    """What is played, when, and with what luck.

    Attributes:
        order: (shots,) each shot's place in `programs`.
        start: (shots,) when each shot starts, in whole ns of lab time.
        history: which course the wandering fields take. A campaign has just one; to average over
            them, each shot gets its own.
    """

    programs: Programs
    order: Ints
    start: Ints
    dice: Dice
    history: Ints | int = 0

    @property
    def knots(self) -> Floats:
        """(K, shots) in ns: 0, the start and end of every pulse, and the end of the shot."""
        return self.programs.knots[:, self.order]

    def groups(self, members: Bools | None = None) -> Iterator[Groups]:
        """The groups of all shots, by size. If given, only `members` (qubits, shots) count."""
        programs, shots = self.programs, len(self.order)
        # Shot after shot, and in each group after group, so that a group's qubits are adjacent.
        places = (programs.by_group[:, self.order] * shots + np.arange(shots)).T.ravel()
        if members is not None:
            places = places[members.take(places)]
        number, shot = programs.group[:, self.order].take(places), places % shots
        label = number * shots + shot
        sizes = np.bincount(label)[label]
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            chosen = np.flatnonzero(sizes == size)
            by_qubit = np.ascontiguousarray(places[chosen].reshape(-1, size).T)
            yield Groups(by_qubit, number[chosen[::size]], shot[chosen[::size]])

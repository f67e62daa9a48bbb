"""The forms that a field can take during a shot.

Times are in ns from the shot's start, and shifts of a qubit's frequency in rad/ns. The last two
axes of an array run over qubits and shots, and either may have the length 1 if all are alike.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dfs_drivers.simulated.states import cos_sin
from dfs_pulses.arrays import Floats


class Field(Protocol):
    """A shift of each qubit's frequency, in each shot of a batch."""

    @property
    def omega(self) -> float:
        """The fastest oscillation that pulses must resolve, in rad/ns."""

    def phase(self, times: Floats) -> Floats:
        """The shift's integral up to `times` (..., qubits, shots), plus any constant."""


@dataclass(frozen=True)
class Steady:
    """A `shift` (qubits, shots) that holds through the shot."""

    shift: Floats
    omega = 0.0

    def phase(self, times: Floats) -> Floats:
        return times * self.shift


@dataclass(frozen=True)
class Tone:
    """The shift peak cos(omega t + offset), with `peak` (qubits, shots) and `offset` (shots,)."""

    peak: Floats
    omega: float
    offset: Floats

    def phase(self, times: Floats) -> Floats:
        _, sine = cos_sin(self.omega * times + self.offset)
        return self.peak / self.omega * sine


@dataclass(frozen=True)
class Path:
    """A `shift` (qubits, 1) times any function of time, which counts as steady between knots.

    `integral` (K, shots) is that function's integral up to each of the increasing `knots`.
    """

    shift: Floats
    knots: Floats
    integral: Floats
    omega = 0.0

    def phase(self, times: Floats) -> Floats:
        count, shots = len(self.knots), np.arange(self.knots.shape[1])
        apart = shots * (self.knots.max() + 1)  # lays the shots end to end, for one search
        found = np.searchsorted((self.knots + apart).T.ravel(), times + apart, side="right")
        before = np.clip(found - 1 - shots * count, 0, count - 2)
        left, right = self.knots[before, shots], self.knots[before + 1, shots]
        share = (times - left) / np.where(right > left, right - left, np.inf)
        low, high = self.integral[before, shots], self.integral[before + 1, shots]
        return np.asarray(self.shift * (low + share * (high - low)))


@dataclass(frozen=True)
class Switched:
    """A `field` that acts only from spans[i, 0] to spans[i, 1]; `spans` is (count, 2, shots)."""

    field: Field
    spans: Floats

    @property
    def omega(self) -> float:
        return self.field.omega

    def phase(self, times: Floats) -> Floats:
        first, *others = (self.field.phase(np.clip(times, on, off)) for on, off in self.spans)
        return sum(others, first)


class Total:
    """The sum of several fields on `qubits` qubits."""

    def __init__(self, fields: Iterable[Field], qubits: int) -> None:
        shift = np.zeros((qubits, 1))
        self._moving: list[Field] = []
        for field in fields:
            if isinstance(field, Steady):
                shift = shift + field.shift
            else:
                self._moving.append(field)
        self._steady = Steady(shift)
        self.omega = max((field.omega for field in self._moving), default=0.0)

    def phase(self, times: Floats) -> Floats:
        phase = self._steady.phase(times)
        for field in self._moving:
            phase += field.phase(times)
        return phase

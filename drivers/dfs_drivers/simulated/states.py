"""States of the array, one for each shot. The last axis always runs over the shots.

A field that raises a qubit's frequency by δ acts as H = -δ Z / 2, a drive as (Ωx X + Ωy Y) / 2.
A single-qubit unitary [[a, -b*], [b, a*]] is held as the pair (a, b).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import jv

from dfs_pulses.arrays import Bools, Complexes, Floats, Ints

Unitary = tuple[Complexes, Complexes]


def rotation(turn: Complexes, phase: Floats) -> Unitary:
    """A drive that turns by θx + iθy while the field adds `phase`."""
    angle = np.sqrt(turn.real**2 + turn.imag**2 + phase**2) + 1e-300
    sine = np.sin(angle / 2) / angle
    return np.cos(angle / 2) + 1j * (sine * phase), -1j * sine * turn


def apply(unitary: Unitary, zero: Complexes, one: Complexes) -> Unitary:
    """Act on amplitudes. A unitary's pair is its first column, so this also multiplies two."""
    a, b = unitary
    return a * zero - b.conj() * one, b * zero + a.conj() * one


def precess(phase: Floats, zero: Complexes, one: Complexes) -> Unitary:
    half = np.exp(0.5j * phase)
    return zero * half, one * half.conj()


@cache
def _signs(n: int) -> Floats:
    """(2ⁿ, n): the value of each Z, with qubit 0 as the highest bit."""
    return 1.0 - 2 * (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1)


class Dense:
    """All 2ⁿ amplitudes, starting from |0…0⟩."""

    def __init__(self, n: int, shots: int) -> None:
        self._n = n
        self.amplitudes: Complexes = np.zeros((2**n, shots), dtype=complex)
        self.amplitudes[0] = 1

    def turn(self, unitary: Unitary) -> None:
        for qubit, pair in enumerate(zip(*unitary, strict=True)):
            view = self.amplitudes.reshape(2**qubit, 2, -1, self.amplitudes.shape[1])
            view[:, 0], view[:, 1] = apply(pair, view[:, 0], view[:, 1])

    def couple(self, angles: Floats) -> None:
        """exp(-i Σ angles[j] Z_j Z_j+1), with angles (n - 1, shots)."""
        z = _signs(self._n)
        self.amplitudes *= np.exp(-1j * ((z[:, :-1] * z[:, 1:]) @ angles))

    def entangle(self, angle: float, phases: Floats, shots: Bools) -> None:
        """exp(-i [angle Σ X_i X_j - Σ phases[j] Z_j / 2]) on |0…0⟩, by its Chebyshev series."""
        n, even = self._n, _signs(self._n).prod(axis=1) > 0  # the gate keeps the parity
        z = _signs(n)[even]
        # The eigenvalues of Σ X_i X_j lie between -n/2 and n (n - 1) / 2; centre them.
        pairs = (z @ z.T == n - 4) - np.eye(len(z)) * n * (n - 2) / 4
        field = z @ phases[:, shots] / -2
        radius = abs(angle) * n**2 / 4 + float(np.abs(field).max()) + 1e-9
        weights = jv(np.arange(int(radius + 8 * radius ** (1 / 3) + 8)), radius)
        weights = weights[: max(2, np.flatnonzero(np.abs(weights) > 1e-11)[-1] + 1)]
        pairs, field = pairs * (2 * angle / radius), field * (2 / radius)
        before = np.zeros_like(field)
        before[0] = 1
        term = (pairs @ before + field * before) / 2
        sums = [weights[0] * before, np.zeros_like(before)]  # the even and the odd orders
        for order, weight in enumerate(weights[1:], start=1):
            sums[order % 2] += 2 * weight * (-1) ** (order // 2) * term
            before, term = term, pairs @ term + field * term - before
        self.amplitudes[np.ix_(even, shots)] = sums[0] - 1j * sums[1]

    def probabilities(self) -> Floats:
        return self.amplitudes.real**2 + self.amplitudes.imag**2

    def measure(self, uniform: Floats) -> Ints:
        """Bits (n, shots) from uniform numbers (n, shots)."""
        index = (np.cumsum(self.probabilities(), axis=0)[:-1] < uniform[0]).sum(axis=0)
        return np.asarray(index >> np.arange(self._n)[::-1, None] & 1)


@dataclass
class Branches:
    """U (|0…0⟩ + weight |1…1⟩) with a local U, which is sampled at a cost linear in n."""

    unitary: Unitary
    weight: Complexes

    def turn(self, unitary: Unitary) -> None:
        self.unitary = apply(unitary, *self.unitary)

    def probabilities(self) -> Floats:
        a, b = self.unitary
        zero = _signs(len(a))[:, :, None] > 0
        first, second = np.where(zero, a, b), np.where(zero, -b.conj(), a.conj())
        amplitudes = first.prod(axis=1) + self.weight * second.prod(axis=1)
        return np.asarray(np.abs(amplitudes) ** 2 / (1 + np.abs(self.weight) ** 2))

    def measure(self, uniform: Floats) -> Ints:
        """The branches are orthogonal on every qubit, so they interfere only in the last one."""
        a, b = self.unitary
        size = np.abs(self.weight) ** 2
        split = 1 / (1 + size)
        in_first = uniform[-1] < split
        # What is left of that number once it has chosen the branch is uniform again.
        rest = np.where(in_first, uniform[-1] / split, (uniform[-1] - split) / (1 - split + 1e-300))
        one = uniform < np.abs(np.where(in_first, b, a)) ** 2
        first, second = np.where(one, b, a)[:-1], np.where(one, a.conj(), -b.conj())[:-1]
        scale = np.maximum(np.abs(first), np.abs(second))  # keeps long products from underflowing
        so_far = (first / scale).prod(axis=0), self.weight * (second / scale).prod(axis=0)
        low, high = (np.abs(part) ** 2 for part in apply((a[-1], b[-1]), *so_far))
        one[-1] = rest * (low + high) < high
        return one.astype(int)

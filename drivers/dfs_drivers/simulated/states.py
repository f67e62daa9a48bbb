"""States of the array, one for each shot. The last axis always runs over the shots.

A field that raises a qubit's frequency by δ acts as H = -δ Z / 2, a drive as (Ωx X + Ωy Y) / 2.
A single-qubit unitary [[a, -b*], [b, a*]] is held as the pair (a, b).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dfs_pulses.arrays import Bools, Complexes, Floats, Ints

Unitary = tuple[Complexes, Complexes]

_TINY = 1e-300  # added to a divisor, so that 0 / 0 gives 0


def cos_sin(angle: Floats) -> tuple[Floats, Floats]:
    """Both from the tangent of half the angle, which takes a fraction of their time."""
    tangent = np.tan(angle / 2)
    scale = 2 / (1 + tangent * tangent)
    return scale - 1, scale * tangent


def _complex(real: Floats, imaginary: Floats) -> Complexes:
    """real + i imaginary, without the cost of complex arithmetic."""
    number = np.empty(real.shape, dtype=complex)
    number.real, number.imag = real, imaginary
    return number


def _squared(amplitude: Complexes) -> Floats:
    return amplitude.real**2 + amplitude.imag**2


def rotation(turn: Complexes, phase: Floats) -> Unitary:
    """A drive that turns by θx + iθy while the field adds `phase`: Rabi's formula."""
    angle = np.sqrt(_squared(turn) + phase**2) + _TINY
    cosine, sine = cos_sin(angle / 2)
    sine /= angle
    return _complex(cosine, sine * phase), _complex(sine * turn.imag, -sine * turn.real)


def after_idling(unitary: Unitary, phase: Floats) -> Unitary:
    """The field adds `phase`, and then the unitary acts."""
    factor = _complex(*cos_sin(phase / 2))
    return unitary[0] * factor, unitary[1] * factor


def apply(unitary: Unitary, zero: Complexes, one: Complexes) -> Unitary:
    """Act on amplitudes. A unitary's pair is its first column, so this also multiplies two."""
    a, b = unitary
    return a * zero - b.conj() * one, b * zero + a.conj() * one


def in_sequence(unitaries: Unitary) -> Unitary:
    """The product along the first axis, whose first entry acts first. It is taken pair by pair."""
    a, b = unitaries
    while len(a) > 1:
        paired = len(a) // 2 * 2
        first, second = np.s_[0:paired:2], np.s_[1:paired:2]
        new_a, new_b = apply((a[second], b[second]), a[first], b[first])
        if paired < len(a):
            new_a[-1], new_b[-1] = apply((a[-1], b[-1]), new_a[-1], new_b[-1])
        a, b = new_a, new_b
    return a[0], b[0]


@cache
def z_values(n: int) -> Floats:
    """(2ⁿ, n): the value of each Z in each basis state, with qubit 0 as the highest bit."""
    return 1.0 - 2 * (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1)


class Dense:
    """All `amplitudes` (2ⁿ, shots), starting from |0…0⟩."""

    def __init__(self, n: int, shots: int) -> None:
        self._n = n
        self.amplitudes: Complexes = np.zeros((2**n, shots), dtype=complex)
        self.amplitudes[0] = 1

    def turn(self, unitary: Unitary) -> None:
        """Apply a unitary (qubits, shots) to each qubit."""
        for qubit, pair in enumerate(zip(*unitary, strict=True)):
            view = self.amplitudes.reshape(2**qubit, 2, -1, self.amplitudes.shape[1])
            view[:, 0], view[:, 1] = apply(pair, view[:, 0], view[:, 1])

    def probabilities(self) -> Floats:
        """(2ⁿ, shots) of each bit string."""
        return _squared(self.amplitudes)

    def measure(self, uniform: Floats) -> Ints:
        """Bits (n, shots) from uniform numbers (n, shots)."""
        index = (np.cumsum(self.probabilities(), axis=0)[:-1] < uniform[0]).sum(axis=0)
        return np.asarray(index >> np.arange(self._n)[::-1, None] & 1)


@dataclass
class Branches:
    """U (|0…0⟩ + weight |1…1⟩) with a local U, which is sampled at a cost linear in n.

    In the first branch qubit j is in the state (a_j, b_j), and in the second in (-b_j*, a_j*).
    """

    unitary: Unitary
    weight: Complexes

    def turn(self, unitary: Unitary) -> None:
        """Apply a unitary (qubits, shots) to each qubit."""
        self.unitary = apply(unitary, *self.unitary)

    def probabilities(self) -> Floats:
        """(2ⁿ, shots) of each bit string."""
        a, b = self.unitary
        zero = z_values(len(a))[:, :, None] > 0
        first, second = np.where(zero, a, b), np.where(zero, -b.conj(), a.conj())
        amplitudes = first.prod(axis=1) + self.weight * second.prod(axis=1)
        return _squared(amplitudes) / (1 + _squared(self.weight))

    def measure(self, uniform: Floats) -> Ints:
        """Bits (n, shots) from uniform numbers (n, shots).

        The branches are orthogonal on the last qubit, so all the others are distributed as in a
        mixture of the two. Only the last qubit shows their interference.
        """
        a, b = self.unitary
        in_first, spare = _choose(uniform[-1], 1 / (1 + _squared(self.weight)))
        bits = uniform < np.where(in_first, _squared(b), _squared(a))
        zero, one = apply((a[-1], b[-1]), *self._branch_amplitudes(bits[:-1]))
        bits[-1] = spare * (_squared(zero) + _squared(one)) < _squared(one)
        return bits.astype(int)

    def _branch_amplitudes(self, bits: Bools) -> Unitary:
        """Of both branches, up to a common factor, once the first qubits have shown `bits`."""
        a, b = (part[: len(bits)] for part in self.unitary)
        first, second = np.where(bits, b, a), np.where(bits, a, -b).conj()
        larger = np.maximum(_squared(first), _squared(second))
        scale = 1 / np.sqrt(larger)  # keeps a long product from underflowing
        return (first * scale).prod(axis=0), self.weight * (second * scale).prod(axis=0)


@dataclass(frozen=True)
class Grouped:
    """Groups of qubits that are not entangled with each other.

    Each of the `parts` holds all groups of one size: their `Groups.places`, and one state whose
    last axis runs over those groups. A qubit in no part shows the bit 0.
    """

    qubits: int
    shots: int
    parts: list[tuple[Ints, Dense | Branches]]

    def turn(self, unitary: Unitary) -> None:
        """Apply a unitary (qubits, shots) to each qubit."""
        for places, state in self.parts:
            state.turn((unitary[0].take(places), unitary[1].take(places)))

    def probabilities(self) -> Floats:
        """(2ⁿ, shots) of each bit string."""
        bits = (z_values(self.qubits).T < 0).astype(int)
        chances = np.ones((self.shots, 2**self.qubits))
        for places, state in self.parts:
            own = np.zeros((places.shape[1], 2**self.qubits), dtype=int)  # the group's bit string
            for qubits in places // self.shots:
                own = 2 * own + bits[qubits]
            factors = np.take_along_axis(state.probabilities().T, own, axis=1)
            np.multiply.at(chances, places[0] % self.shots, factors)
        return chances.T

    def measure(self, uniform: Floats) -> Ints:
        """Bits (n, shots) from uniform numbers (n, shots)."""
        bits = np.zeros(uniform.size, dtype=int)
        for places, state in self.parts:
            bits[places] = state.measure(uniform.take(places))
        return bits.reshape(uniform.shape)


def _choose(uniform: Floats, chance: Floats) -> tuple[Bools, Floats]:
    """An event of this chance, and what is left of the number, which is uniform again."""
    happens = uniform < chance
    return happens, np.where(happens, uniform / chance, (uniform - chance) / (1 - chance + _TINY))

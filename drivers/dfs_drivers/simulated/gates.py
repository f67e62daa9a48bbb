"""The state that the entangling pulse leaves: a heralded source's, or a Mølmer-Sørensen gate's.

A full gate is exp(-i π/4 Σ X_i X_j), summed over the pairs, and the fields act all through it.
The states of all groups of one size, n, are made side by side.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.special import betainc, gammaln, jv

from dfs_drivers.simulated.batch import Batch, Groups
from dfs_drivers.simulated.fields import Field
from dfs_drivers.simulated.states import Branches, Dense, Unitary, rotation, z_values
from dfs_pulses.arrays import Complexes, Floats

EXACT_GATE_QUBITS = 6  # above this, fields act on a Mølmer-Sørensen gate to first order only

_FULL_ANGLE = np.pi / 4
_FEWEST_STEPS = 8  # under an oscillating field; they resolve the gate's own motion
_LONGEST_SWING = 0.5  # rad of the field's own phase in one step
_FIRST_ORDER_PARTS = 8  # of each step, where the field is weighted by its mean alone
_NEGLIGIBLE = 1e-11  # a term of the Chebyshev series


@dataclass(frozen=True)
class GateField:
    """The `field` during a batch's gates.

    `omega` is the fastest oscillation to resolve, in rad/ns, or 0 if the field's means will do.
    """

    batch: Batch
    field: Field
    omega: float

    @cached_property
    def steps(self) -> int:
        """How many steps of a gate resolve `omega`, or 0 without one."""
        if not self.omega:
            return 0
        longest = float(np.max(self.batch.programs.gate_end - self.batch.programs.gate_start))
        return max(_FEWEST_STEPS, math.ceil(self.omega * longest / _LONGEST_SWING))

    def phases(self, groups: Groups, parts: int) -> Iterator[Floats]:
        """What the field adds to each qubit (n, groups), in each of its gate's equal parts."""
        of_all = [self._whole] if parts == 1 else self._in_parts(parts)
        return (phase.take(groups.places) for phase in of_all)

    @cached_property
    def _whole(self) -> Floats:
        """Kept, because groups of every size ask for it."""
        return next(self._in_parts(1))

    def _in_parts(self, parts: int) -> Iterator[Floats]:
        programs, order = self.batch.programs, self.batch.order
        start, end = programs.gate_start[:, order], programs.gate_end[:, order]
        reached = self.field.phase(start)
        for part in range(1, parts + 1):
            before, reached = reached, self.field.phase(start + (end - start) * (part / parts))
            yield reached - before


def heralded(batch: Batch, groups: Groups) -> Branches:
    """|0…0⟩ + |1…1⟩ at the pulse's end, or |0…0⟩ in groups without one."""
    return Branches(_about_x(np.zeros(groups.places.shape)), (_areas(batch, groups) != 0) + 0j)


def molmer_sorensen(batch: Batch, groups: Groups, field: GateField) -> Dense | Branches:
    """The state at the gate's end."""
    engine = _exact if groups.size <= EXACT_GATE_QUBITS else _to_first_order
    return engine(batch, groups, field)


def _areas(batch: Batch, groups: Groups) -> Floats:
    return np.asarray(batch.programs.gate_area[groups.number, batch.order[groups.shot]])


def _exact(batch: Batch, groups: Groups, field: GateField) -> Dense:
    """The gate and the fields together, on the states of even parity, which neither leaves."""
    n, areas, steps = groups.size, _areas(batch, groups), field.steps
    even = z_values(n).prod(axis=1) > 0
    vectors: Floats | Complexes = np.zeros((2 ** (n - 1), len(areas)))
    vectors[0] = 1
    parts = field.phases(groups, max(2 * steps, 1))
    for phases in _magnus_phases(parts) if steps else parts:
        vectors = _evolve(vectors, _FULL_ANGLE * areas / max(2 * steps, 1), phases)
    state = Dense(n, len(areas))
    state.amplitudes[even] = vectors
    return state


def _magnus_phases(halves: Iterator[Floats]) -> Iterator[Floats]:
    """Phases for two halves of each step, with which steady fields act as the true one does.

    This is the commutator-free Magnus method of fourth order: each half gets half of the step's
    phase, less or plus 2/3 of the difference between the true halves.
    """
    for early, late in zip(halves, halves, strict=True):
        mean, tilt = (early + late) / 2, (late - early) * 2 / 3
        yield mean - tilt
        yield mean + tilt


@cache
def _even_operators(n: int) -> tuple[Floats, Floats]:
    """On the states of even parity: each Z (states, n), and Σ X_i X_j with its spectrum centred.

    X_i X_j joins states that differ in two bits. The sum's eigenvalues run from -n/2 to
    n (n - 1) / 2, so they lie within n²/4 of n (n - 2) / 4.
    """
    z = z_values(n)[z_values(n).prod(axis=1) > 0]
    differing_bits = (n - z @ z.T) / 2
    return z, (differing_bits == 2) - np.eye(len(z)) * n * (n - 2) / 4


def _evolve(vectors: Floats | Complexes, angles: Floats, phases: Floats) -> Complexes:
    """Apply exp(-i H), with H = angles Σ X_i X_j - Σ phases[j] Z_j / 2, by its Chebyshev series.

    If r bounds the eigenvalues of H, then exp(-i H) = J_0(r) + 2 Σ (-i)^m J_m(r) T_m(H / r), and
    the polynomials follow from T_m+1(x) = 2x T_m(x) - T_m-1(x).
    """
    n = len(phases)
    z, pairs = _even_operators(n)
    diagonal = z @ phases / -2
    radius = float(np.abs(angles).max() * n**2 / 4 + np.abs(diagonal).max()) + _NEGLIGIBLE
    angles, diagonal = angles * (2 / radius), diagonal * (2 / radius)

    def times_2x(term: Floats | Complexes) -> Floats | Complexes:
        return angles * (pairs @ term) + diagonal * term

    weights = _bessel_weights(radius)
    before, term = vectors, times_2x(vectors) / 2
    sums = [weights[0] * before, np.zeros_like(before)]  # even and odd m; real vectors stay real
    for m, weight in enumerate(weights[1:], start=1):
        sums[m % 2] += 2 * weight * (-1) ** (m // 2) * term
        before, term = term, times_2x(term) - before
    return np.asarray(sums[0] - 1j * sums[1])


def _bessel_weights(radius: float) -> Floats:
    """J_m(radius) for as long as it matters. Beyond m = radius it dies within a few radius^⅓."""
    weights = jv(np.arange(int(radius + 8 * radius ** (1 / 3) + 8)), radius)
    return np.asarray(weights[: max(2, np.flatnonzero(np.abs(weights) > _NEGLIGIBLE)[-1] + 1)])


def _to_first_order(batch: Batch, groups: Groups, field: GateField) -> Branches:
    """A full gate is a turn of every qubit by nπ/2 about x, times (1 + i X…X) / √2."""
    n, areas, steps = groups.size, _areas(batch, groups), field.steps
    played = areas != 0
    a, b = _about_x(played[None] * (n * np.pi / 2))
    phases = np.zeros((n, len(areas)))
    if n % 2 == 0:  # for odd n the gate takes up no phase to first order
        weights = _sensing_weights(n, max(1, steps * _FIRST_ORDER_PARTS))
        parts = field.phases(groups, len(weights))
        for weight, part in zip(weights, parts, strict=True):
            phases += weight * part
    precession, _ = rotation(np.zeros(1, dtype=complex), phases)
    # A gate of the wrong area leaves the GHZ state only in part; the rest has a random sign.
    distinct, which = np.unique(areas, return_inverse=True)
    kept = np.array([_ghz_overlap(n, area) for area in distinct.tolist()])[which]
    luck = batch.dice.uniform("gate area", len(batch.programs.size))[groups.number, groups.shot]
    sign = np.where(luck < (1 + kept) / 2, 1, -1)
    return Branches((a * precession, b * precession.conj()), 1j * sign * played)


def _about_x(angles: Floats) -> Unitary:
    return rotation(angles + 0j, np.zeros_like(angles))


@lru_cache(maxsize=16)
def _sensing_weights(n: int, parts: int) -> Floats:
    """The mean of sinⁿ⁻¹(πt / 2τ) in each part of the gate: how much of a field's phase stays.

    The integral of sinⁿ⁻¹ up to x is half the incomplete beta function B(sin² x; n/2, 1/2).
    """
    angles = np.linspace(0, np.pi / 2, parts + 1)
    whole = math.exp(gammaln(n / 2) + gammaln(1 / 2) - gammaln((n + 1) / 2)) / 2
    return np.asarray(whole * np.diff(betainc(n / 2, 1 / 2, np.sin(angles) ** 2)) / np.diff(angles))


@lru_cache(maxsize=256)
def _ghz_overlap(n: int, area: float) -> float:
    """|⟨0| exp(-i ε Σ X_i X_j) |0⟩|² for the excess angle ε, summed in the x basis.

    With d qubits along -x, whose number is binomial, Σ X_i X_j is ((n - 2d)² - n) / 2.
    """
    down = np.arange(n + 1)
    chances = np.exp(gammaln(n + 1) - gammaln(down + 1) - gammaln(n - down + 1) - n * np.log(2))
    excess = (area - 1) * _FULL_ANGLE
    return float(abs(chances @ np.exp(-1j * excess * (n - 2 * down) ** 2 / 2)) ** 2)

"""What pulses do to qubits that a field has shifted, beyond the first order in that field.

The first order is a phase, which the filter function holds and the timing makes up for. Everything
here is the rest: an error that acts at one instant. A shift δ in rad/ns acts as H = -δ Z / 2, and
`shifts` is (draws, n) throughout.
"""

import math
from functools import reduce

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.config.groups import Group
from dfs_pulses.sequencing.preparation import Preparation
from dfs_pulses.sequencing.pulses import Controls, LocalPulses

EXACT_GATE_QUBITS = 6  # a Mølmer-Sørensen gate takes matrices of side 2ⁿ⁻¹
_SHAPED_PIECES = 8  # a shaped pulse is followed in this many square pieces

Vectors = Floats | Complexes  # (3, draws, n): a measured operator's parts along X, Y and Z


def before_precession(vectors: Vectors, phases: Floats) -> Vectors:
    """What to measure before the qubits gather `phases`, to learn `vectors` after it."""
    x, y, z = vectors
    cos, sin = np.cos(phases), np.sin(phases)
    return np.array([cos * x - sin * y, sin * x + cos * y, z])


def before_pulse(
    vectors: Vectors, controls: Controls, pulses: LocalPulses, turn: complex, shifts: Floats
) -> Vectors:
    """What to measure before a pulse, to learn `vectors` after it.

    `turn` is the pulse's angle about x, plus i times that about y. The pulse counts as acting at
    one instant: the precession before and after that instant is left to the caller.
    """
    pieces = _SHAPED_PIECES if controls.platform.pulse_shape == "hann" else 1
    vectors = before_precession(vectors, -shifts * (pulses.lengths - pulses.sensing))
    for share in np.diff(controls.progress(np.linspace(0, 1, pieces + 1))):
        drive = np.full_like(shifts, share)
        field = -shifts * pulses.lengths / pieces
        vectors = _rotated(vectors, -np.array([drive * turn.real, drive * turn.imag, field]))
    return before_precession(vectors, -shifts * pulses.sensing)


def _rotated(vectors: Vectors, turns: Floats) -> Vectors:
    """Rodrigues' formula, for `turns` that point along the axis and are as long as the angle."""
    angle = np.linalg.norm(turns, axis=0)
    axis = turns / angle
    along = axis * (axis * vectors).sum(axis=0)
    across = np.cross(axis, vectors, axis=0)
    return np.asarray(along + (vectors - along) * np.cos(angle) + across * np.sin(angle))


def along_z(shifts: Floats) -> Floats:
    """The vectors of the readout, which measures Z."""
    return np.array([np.zeros_like(shifts), np.zeros_like(shifts), np.ones_like(shifts)])


def has_built_in_gate(controls: Controls) -> bool:
    """Whether the preparation is the built-in Mølmer-Sørensen gate."""
    return controls.platform.preparation == "ms" and "prepare" not in controls.stages


def gate_is_followed(controls: Controls, group: Group) -> bool:
    """Whether `after_gate` applies. Other preparations are taken to make a perfect GHZ state."""
    gated = len(group) > 1 or not controls.platform.groups
    return has_built_in_gate(controls) and gated and len(group) <= EXACT_GATE_QUBITS


def after_gate(preparation: Preparation, group: Group, shifts: Floats) -> Complexes:
    """The amplitudes (draws, 2ᵐ) that a group's Mølmer-Sørensen gate leaves, qubit 0 highest."""
    n, shifts, lead = len(group), shifts[:, group], preparation.lead[list(group)]
    z = 1.0 - 2 * (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1)
    differing_bits = (n - z @ z.T) / 2
    energies = -shifts @ z.T / 2
    state = np.zeros((len(shifts), 2**n), dtype=complex)
    state[:, 0] = 1
    for pulse in (pulse for pulse in preparation.pulses if pulse.targets == group):
        if pulse.line.startswith("entangle"):  # exp(-iπ/4 Σ X_i X_j) keeps the parity even
            even = np.flatnonzero(z.prod(axis=1) > 0)
            drive = np.pi / 4 * (differing_bits[np.ix_(even, even)] == 2)
            state[:, even] = _evolved(state[:, even], drive, energies[:, even] * pulse.length)
        elif pulse.line.startswith("global"):  # exp(-iπ/4 Σ X_i)
            state = _evolved(state, np.pi / 4 * (differing_bits == 1), energies * pulse.length)
    return np.asarray(state * np.exp(1j * (-(shifts * lead) @ z.T / 2)))


def _evolved(state: Complexes, drive: Floats, diagonal: Floats) -> Complexes:
    """exp(-i (drive + diagonal)) applied to each draw's state."""
    values, vectors = np.linalg.eigh(drive + diagonal[:, :, None] * np.eye(len(drive)))
    weights = np.einsum("dij,di->dj", vectors, state) * np.exp(-1j * values)
    return np.asarray(np.einsum("dij,dj->di", vectors, weights))


def parity_in_ghz(vectors: Vectors, phase: float) -> Complexes:
    """(draws,) the mean of the product of the `vectors` in |0…0⟩ + exp(i phase) |1…1⟩."""
    x, y, z = vectors
    populations = z.prod(axis=1) + (-z).prod(axis=1)
    coherences = np.exp(1j * phase) * (x - 1j * y).prod(axis=1)
    coherences += np.exp(-1j * phase) * (x + 1j * y).prod(axis=1)
    return np.asarray((populations + coherences) / 2)


def parity_in(state: Complexes, vectors: Vectors) -> Complexes:
    """(draws,) the mean of the product of the `vectors` in any state (draws, 2ⁿ)."""

    def measured(amplitudes: Complexes, qubit: int) -> Complexes:
        x, y, z = vectors[:, :, qubit, None, None]
        zero, one = amplitudes.reshape(len(state), 2**qubit, 2, -1).transpose(2, 0, 1, 3)
        parts = [z * zero + (x - 1j * y) * one, (x + 1j * y) * zero - z * one]
        return np.stack(parts, axis=2).reshape(state.shape)

    return np.asarray((state.conj() * reduce(measured, range(vectors.shape[2]), state)).sum(axis=1))


def gate_loss(n: int, phases: Floats) -> Floats:
    """(draws,) the log contrast that a Mølmer-Sørensen gate loses, to second order in the fields.

    `phases` (draws, n) are what idle qubits would gather in the gate's time. The loss is the chance
    of leaving the two GHZ states. With a = πt / 2τ, it follows from the correlations
    ⟨Z_j(a) Z_j(b)⟩ = cosⁿ⁻¹(a - b) and
    ⟨Z_j(a) Z_l(b)⟩ = cos(a - b) [cosⁿ⁻²(a - b) + cosⁿ⁻²(a + b)] / 2.
    """
    points = 20 * math.isqrt(n)  # the correlations die within 1 / √n of the gate
    a = (np.arange(points) + 0.5) / points * np.pi / 2
    apart, together = np.cos(a[:, None] - a), np.cos(a[:, None] + a)
    same = np.mean(apart ** (n - 1))
    other = np.mean(apart * (apart ** (n - 2) + together ** (n - 2))) / 2
    # The fields also leave the state as it is and, for even n, only change its phase.
    harmless = np.mean(np.cos(a) ** (n - 1)) ** 2 * (1 if n % 2 else 2)
    common, own = phases.sum(axis=1) ** 2, (phases**2).sum(axis=1)
    return np.asarray(((other - harmless) * common + (same - other) * own) / 4)

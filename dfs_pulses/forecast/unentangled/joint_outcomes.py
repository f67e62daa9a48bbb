"""The joint outcomes of unentangled qubits under common noise, and their Fisher information.

Qubit j gives x_j = ±1 with the chance (1 + x_j c_j cos(ψ_j + ν_j)) / 2, where ν is the noise's
phase. Multiplying these out and averaging over the noise leaves one fringe for each *beat*, a
vector m of -1, 0 and +1 that adds up the qubits' phases:

    P(x) = 2⁻ⁿ Σ_m amplitude(m) cos(m·ψ) Π_{m_j ≠ 0} x_j,
    amplitude(m) = ⟨cos(m·ν)⟩ Π_{m_j ≠ 0} c_j / 2.

Strong noise erases every beat but those with m·ν = 0 (docs/baselines.md).
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import hadamard

from dfs_pulses.arrays import Floats

_LEAST_CHANCE = 1e-12  # keeps 0 / 0 out of a dark fringe at full contrast


@dataclass(frozen=True)
class Gradients:
    """A score, and its gradient by each argument of `JointOutcomes.score`, in that one's shape."""

    score: float
    by_log_amplitudes: Floats
    by_phases: Floats
    by_shapes: Floats


class JointOutcomes:
    """The 2ⁿ outcomes of n qubits. `beats` (B, n) has m = 0, and one of each other pair ±m."""

    def __init__(self, qubits: int) -> None:
        every = np.array(list(product((-1.0, 0.0, 1.0), repeat=qubits)))
        half = every[len(every) // 2 :]
        # The qubits that a beat involves, as the bits of a number, decide its sign in each outcome.
        involved = (np.abs(half) @ 2 ** np.arange(qubits)).astype(int)
        order = np.argsort(involved, kind="stable")
        self.beats: Floats = half[order]
        self._members, self._involved = np.abs(self.beats), involved[order]
        self._first_of_each = np.searchsorted(self._involved, np.arange(2**qubits))
        self._signs = hadamard(2**qubits) / 2**qubits

    def amplitudes(self, contrasts: Floats, survival: Floats) -> Floats:
        """(B,) from the `contrasts` (n,) and each beat's ⟨cos(m·ν)⟩ (B,), with ±m summed."""
        halves = np.exp(self._members @ np.log(np.maximum(contrasts, 1e-150) / 2))
        return np.asarray(np.where(self._involved > 0, 2, 1) * halves * survival)

    def fisher(self, amplitudes: Floats, phases: Floats) -> Floats:
        """(n, n) the information of one shot about the qubits' phases ψ, at `phases` (n,)."""
        chances, slopes = self._fringes(*self._quadratures(amplitudes, phases), self.beats)
        return np.asarray(slopes.T / chances @ slopes)

    def score(self, amplitudes: Floats, phases: Floats, shapes: Floats) -> float:
        """tr(Rᵀ F R) for that matrix F and the `shapes` R (n, q)."""
        chances, slopes = self._fringes(*self._quadratures(amplitudes, phases), self.beats @ shapes)
        return float(np.sum(slopes.T**2 / chances))

    def gradients(self, amplitudes: Floats, phases: Floats, shapes: Floats) -> Gradients:
        """The score, and its gradients by the chain rule backwards through Σ slope² / chance."""
        cosines, sines = self._quadratures(amplitudes, phases)
        along = self.beats @ shapes
        chances, slopes = self._fringes(cosines, sines, along)
        log_slopes = slopes / chances[:, None]
        by_cosine = (self._signs @ -np.sum(log_slopes**2, axis=1))[self._involved]
        by_product = (self._signs @ (-2 * log_slopes))[self._involved]  # of sine and `along`
        by_sine = np.einsum("bq,bq->b", along, by_product)
        return Gradients(
            score=float(np.vdot(slopes, log_slopes)),
            by_log_amplitudes=cosines * by_cosine + sines * by_sine,
            by_phases=(cosines * by_sine - sines * by_cosine) @ self.beats,
            by_shapes=self.beats.T @ (sines[:, None] * by_product),
        )

    def _quadratures(self, amplitudes: Floats, phases: Floats) -> tuple[Floats, Floats]:
        angles = self.beats @ phases
        return amplitudes * np.cos(angles), amplitudes * np.sin(angles)

    def _fringes(self, cosines: Floats, sines: Floats, along: Floats) -> tuple[Floats, Floats]:
        """Each outcome's chance (2ⁿ,) and slopes (2ⁿ, q), if the beats move at `along` (B, q)."""
        return self._outcomes(cosines) + _LEAST_CHANCE, self._outcomes(-sines[:, None] * along)

    def _outcomes(self, terms: Floats) -> Floats:
        """From a term for each beat (B, …) to the signed sum for each outcome (2ⁿ, …)."""
        return np.asarray(self._signs @ np.add.reduceat(terms, self._first_of_each))

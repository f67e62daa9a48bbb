"""The paper's strategies and their K and Fisher matrices.

A label k (n,) names the state |k⟩ whose sensor j couples with mean sign k_j. Different rows of
`labels` are orthogonal states, as in the paper, where an auxiliary system tells them apart.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.checks import complex_array, real_array, sensor_rows
from dfs_pulses.planning.polytope import TOLERANCE, unit_rows


@dataclass(frozen=True, eq=False, init=False)
class Strategy(ABC):
    """A probe state over `labels` (L, n), each entry between -1 and 1."""

    labels: Floats

    def __init__(self, labels: ArrayLike) -> None:
        labels = sensor_rows(labels, "labels")
        if np.abs(labels).max() > 1 + TOLERANCE:
            raise InputError(
                f"labels reach {np.abs(labels).max():.6g} in size; scale them to lie within ±1"
            )
        object.__setattr__(self, "labels", labels.clip(-1, 1))

    @abstractmethod
    def k_matrix(self) -> Floats:
        """K (n, n), which fixes the Fisher matrix for every signal."""

    def fisher(self, signal: ArrayLike, time: float = 1.0) -> Floats:
        """The quantum Fisher matrix 4 T² S K Sᵀ (s, s) for the signal matrix S (s, n)."""
        signal = sensor_rows(signal, "signal", self.labels.shape[1])
        return 4 * real_array(time, "time") ** 2 * (signal @ self.k_matrix() @ signal.T)


@dataclass(frozen=True, eq=False, init=False)
class Sequential(Strategy):
    """The GHZ state (|k⟩ + |-k⟩) / √2 of each label, played at its share of `rates` (L,)."""

    rates: Floats

    def __init__(self, labels: ArrayLike, rates: ArrayLike) -> None:
        super().__init__(labels)
        rates = real_array(rates, "rates")
        _check_shape("rates", rates.shape, (len(self.labels),))
        if rates.min() < 0 or not rates.any():
            raise InputError(f"rates are {rates}; none may be negative, and one must be positive")
        object.__setattr__(self, "rates", rates / rates.sum())

    def k_matrix(self) -> Floats:
        """K = Σ r k kᵀ (paper, "Sequential GHZ strategy")."""
        return self.labels.T * self.rates @ self.labels


@dataclass(frozen=True, eq=False, init=False)
class Superposition(Strategy):
    """The pure state Σ c |k⟩ with `amplitudes` c (L,), which are normalised here."""

    amplitudes: Complexes

    def __init__(self, labels: ArrayLike, amplitudes: ArrayLike) -> None:
        super().__init__(labels)
        amplitudes = complex_array(amplitudes, "amplitudes")
        _check_shape("amplitudes", amplitudes.shape, (len(self.labels),))
        if not amplitudes.any():
            raise InputError("all amplitudes are zero; give at least one that is not")
        object.__setattr__(self, "amplitudes", amplitudes / np.linalg.norm(amplitudes))

    def k_matrix(self) -> Floats:
        """K, the covariance of the labels under |c|² (paper, "General strategies")."""
        chances = np.abs(self.amplitudes) ** 2
        centred = self.labels - chances @ self.labels
        matrix: Floats = centred.T * chances @ centred
        return matrix


@dataclass(frozen=True, eq=False, init=False)
class MixedState(Strategy):
    """The state Σ ρ_ab |k_a⟩⟨k_b| with `density` ρ (L, L), which is normalised here."""

    density: Complexes

    def __init__(self, labels: ArrayLike, density: ArrayLike) -> None:
        super().__init__(labels)
        density = complex_array(density, "density")
        _check_shape("density", density.shape, (len(self.labels),) * 2)
        slack = TOLERANCE * np.abs(density).max()
        skew = np.abs(density - density.conj().T).max()
        if skew > slack or np.linalg.eigvalsh(density)[0] <= -slack:
            raise InputError("density is no state; make it Hermitian, positive and not zero")
        object.__setattr__(self, "density", density / density.trace().real)

    def k_matrix(self) -> Floats:
        """K = ½ Σ (p_i - p_j)² / (p_i + p_j) Re g_ij g_ij†, with g_ij = ⟨i| k |j⟩.

        From the paper's "QFIM for mixed states", with the conjugate that it leaves out.
        """
        p, states = np.linalg.eigh(self.density)
        p = np.maximum(p, 1e-300)
        g = (states.conj().T * self.labels.T[:, None, :] @ states).reshape(-1, len(p) ** 2)
        factors = (p[:, None] - p) ** 2 / (p[:, None] + p)
        matrix: Floats = (g * factors.ravel() @ g.conj().T).real / 2
        return matrix


def _check_shape(what: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise InputError(f"{what}: shape {shape} for {expected[0]} labels; give shape {expected}")


def compare(
    first: Strategy, second: Strategy, signal: ArrayLike | None = None
) -> Literal["better", "worse", "equal", "incomparable"]:
    """How `first` stands to `second`: by K, so for all signals, or by F for the given `signal`."""
    n = first.labels.shape[1]
    if second.labels.shape[1] != n:
        raise InputError(
            f"the strategies have {n} and {second.labels.shape[1]} sensors; "
            "compare strategies for one array"
        )
    # Rescaling a signal keeps the order, and stops a large one from drowning a small one.
    rows = np.eye(n) if signal is None else unit_rows(sensor_rows(signal, "signal", n))[0]
    a, b = first.k_matrix(), second.k_matrix()
    values = np.linalg.eigvalsh(rows @ (a - b) @ rows.T)
    slack = TOLERANCE * max(a.trace(), b.trace()) + 1e-24
    if values[-1] > slack:
        return "incomparable" if values[0] < -slack else "better"
    return "worse" if values[0] < -slack else "equal"


def populations(strategy: Strategy) -> tuple[Floats, Floats]:
    """Labels (L, n) and chances (L,), with the GHZ state of k counted under k alone."""
    if isinstance(strategy, Sequential):
        return strategy.labels, strategy.rates
    if isinstance(strategy, Superposition):
        return strategy.labels, np.abs(strategy.amplitudes) ** 2
    state = as_mixed(strategy)
    return state.labels, np.maximum(state.density.diagonal().real, 0)


def as_mixed(strategy: Strategy) -> MixedState:
    """The same strategy as a density matrix."""
    if isinstance(strategy, MixedState):
        return strategy
    if isinstance(strategy, Superposition):
        return MixedState(
            strategy.labels, np.outer(strategy.amplitudes, strategy.amplitudes.conj())
        )
    if isinstance(strategy, Sequential):
        labels = np.vstack([strategy.labels, -strategy.labels])
        return MixedState(labels, np.kron(np.ones((2, 2)), np.diag(strategy.rates)))
    raise InputError(
        f"{type(strategy).__name__} is no strategy; give a Sequential, Superposition or MixedState"
    )

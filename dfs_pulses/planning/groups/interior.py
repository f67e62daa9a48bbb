"""Many small convex programs over the cube |k| ≤ 1 at once, by one interior-point method.

It is Mehrotra's predictor-corrector method (Nocedal and Wright, Numerical Optimization, 16.6).
Each program has few rows, so a step solves for their multipliers, and costs O(width).
"""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats

_MOST_STEPS = 40
_STRIDE = 0.995  # of the way to the nearest bound
_RIDGE = 1e-13  # relative; at a degenerate corner the equations become singular


@dataclass(frozen=True)
class Programs:
    """Minimise Σ (½ curvature k² - linear k) + Σ (row·k - target)² / (2 compliance) in each of G.

    Attributes:
        rows: (G, P, width).
        compliance, targets: (G, P). A row of zero compliance is a constraint.
        curvature, linear: (G, width).
        guess: (G,) if given, row 0 adds -log(-row·k) instead, and this is about -row·k at the end.
        shared, shared_targets: (S, G, width) and (S,), if given: rows of unit compliance that span
            all the programs, and so join them into one.
    """

    rows: Floats
    compliance: Floats
    targets: Floats
    curvature: Floats
    linear: Floats
    guess: Floats | None = None
    shared: Floats | None = None
    shared_targets: Floats | float = 0.0


def minimise(programs: Programs, gap: float) -> tuple[Floats, Floats]:
    """k (G, width) and the rows' multipliers (G, P), for objectives that vary by about one.

    Each objective ends within about `gap` of its minimum. Every iterate lies inside the cube.
    """
    rows, shared = programs.rows, programs.shared
    count, _, width = rows.shape
    compliance, targets = programs.compliance.copy(), programs.targets.copy()
    k, multipliers = np.zeros((count, width)), np.zeros(compliance.shape)
    shared_multipliers = np.zeros(0 if shared is None else len(shared))
    unit = 1 / (width if shared is None else k.size)
    # Axis 0 is the bound, +1 or -1: the distance from it, and the force that it exerts.
    side = np.array([1.0, -1.0])[:, None, None]
    room, force = np.ones((2, count, width)), np.full((2, count, width), unit)
    height = None if programs.guess is None else programs.guess.copy()
    if height is not None:
        multipliers[:, 0] = 1 / height

    def overall(values: Floats) -> Floats:
        """(G,) each program's own value, or the largest if they are joined."""
        return values if shared is None else np.full(count, values.max())

    for _ in range(_MOST_STEPS):
        product = room * force
        mean = overall(product.sum(axis=(0, 2)) / (2 * width))
        unfinished = mean > gap * unit
        if height is not None:
            # The logarithm's multiplier is 1 / height, which is linearised like room × force.
            slope = multipliers[:, 0]
            compliance[:, 0], targets[:, 0] = height / slope, -1 / slope - height
            unfinished |= np.abs(height * slope - 1) > np.sqrt(gap) / 10
        if not unfinished.any():
            break
        ratio = force / room
        newton = _Newton(programs, 1 / (programs.curvature + ratio[0] + ratio[1]), compliance)
        pull = programs.linear - programs.curvature * k - _spread(rows, multipliers)
        misfit = _gather(rows, k) - targets - compliance * multipliers
        shared_misfit = shared_multipliers
        if shared is not None:
            pull -= np.tensordot(shared_multipliers, shared, 1)
            shared_misfit = np.tensordot(shared, k) - programs.shared_targets - shared_multipliers

        closing = side * newton.step(pull, misfit, shared_misfit)[0] / room
        reach = 1 / overall(np.maximum(closing, 1 - closing).max(axis=(0, 2)).clip(1))[:, None]
        left = (product * (1 - reach * closing) * (1 - reach + reach * closing)).sum(axis=(0, 2))
        centre = np.maximum(mean * (overall(left) / (2 * width) / mean) ** 3, gap * unit / 3)
        wanted = (centre[:, None] + reach * product * closing * (closing - 1)) / room
        dk, change, shared_change = newton.step(pull - wanted[0] + wanted[1], misfit, shared_misfit)
        closing = side * dk / room
        growth = wanted / force - 1 + closing
        fastest = np.maximum(closing, -growth).max(axis=(0, 2))
        if height is not None:
            rise = 1 / (height * slope) - 1 - change[:, 0] / slope
            # Halving at most keeps the linearised logarithm near the true one.
            fastest = np.maximum(fastest, -2 * np.minimum(rise, change[:, 0] / slope))
        length = (unfinished / overall(np.maximum(fastest / _STRIDE, 1)))[:, None]
        k += length * dk
        room *= 1 - length * closing
        force *= 1 + length * growth
        multipliers += length * change
        shared_multipliers += length[0] * shared_change
        if height is not None:
            height *= 1 + length[:, 0] * rise
    return k, multipliers


class _Newton:
    """The linear equations of one step, for the inverse `softness` (G, width) of their diagonal."""

    def __init__(self, programs: Programs, softness: Floats, compliance: Floats) -> None:
        self._rows, self._softness, self._shared = programs.rows, softness, programs.shared
        self._soft_rows = self._rows * softness[:, None, :]
        self._matrix = _with_diagonal(self._soft_rows @ self._rows.mT, compliance)
        if self._shared is not None:
            pulls = self._shared.transpose(1, 2, 0)
            self._changes = np.linalg.solve(self._matrix, self._soft_rows @ pulls)
            self._moves = softness[:, :, None] * (pulls - self._rows.mT @ self._changes)
            self._joint = _with_diagonal(np.tensordot(self._shared, self._moves), np.ones(1))

    def step(
        self, pull: Floats, misfit: Floats, shared_misfit: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The changes of k, of the rows' multipliers and of the shared rows' multipliers."""
        right = _gather(self._soft_rows, pull) + misfit
        change = np.linalg.solve(self._matrix, right[:, :, None])[:, :, 0]
        dk = self._softness * (pull - _spread(self._rows, change))
        if self._shared is None:
            return dk, change, shared_misfit
        joint = np.linalg.solve(self._joint, np.tensordot(self._shared, dk) + shared_misfit)
        return dk - self._moves @ joint, change - self._changes @ joint, joint


def _with_diagonal(matrices: Floats, extra: Floats) -> Floats:
    diagonal = np.einsum("...ii->...i", matrices)
    diagonal += _RIDGE * diagonal + extra
    return matrices


def _gather(rows: Floats, k: Floats) -> Floats:
    return np.asarray(np.einsum("gpw,gw->gp", rows, k))


def _spread(rows: Floats, multipliers: Floats) -> Floats:
    return np.asarray(np.einsum("gpw,gp->gw", rows, multipliers))

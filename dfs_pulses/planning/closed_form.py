"""Optimal rates in closed form, for as many vertices as there are signals."""

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.checks import sensor_rows, weight_matrix
from dfs_pulses.planning.polytope import TOLERANCE, unit_rows


def closed_form_rates(
    signal: ArrayLike, vertices: ArrayLike, weights: ArrayLike | None = None
) -> tuple[Floats, float]:
    """The best rates (s,) and merit at T = 1 for `signal` (s, n) on just these `vertices` (s, n).

    This is the paper's result for orthogonal vertices, corrected; independence is enough. With
    A = [S v₁ … S v_s] and w = diag(A⁻¹ W A⁻ᵀ), the rates go as √w and the merit is (Σ √w)² / 4.

    Args:
        weights: W (s, s), or its diagonal (s,); the identity if None.
    """
    unit, size = unit_rows(sensor_rows(signal, "signal"))
    vertices = sensor_rows(vertices, "vertices", unit.shape[1])
    weights = weight_matrix(weights, len(unit))
    if len(vertices) != len(unit):
        raise InputError(
            f"{len(vertices)} vertices for {len(unit)} signals; the closed form needs equally "
            "many, and optimize handles any number"
        )
    if np.linalg.svd(unit @ unit_rows(vertices)[0].T, compute_uv=False)[-1] <= TOLERANCE:
        raise InputError(
            "these vertices cannot tell all signals apart; choose vertices v whose S v are "
            "linearly independent"
        )
    inverse = np.linalg.inv(unit @ vertices.T) / size
    roots = np.sqrt(np.maximum((inverse @ weights * inverse).sum(axis=1), 0))
    return roots / roots.sum(), float(roots.sum() ** 2 / 4)

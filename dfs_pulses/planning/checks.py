"""Turn what a caller passed into arrays, or say what is wrong with it."""

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.polytope import TOLERANCE


def complex_array(value: ArrayLike, what: str) -> Complexes:
    """A copy of `value` as finite complex numbers."""
    try:
        array = np.array(value, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{what} is not finite at index {index}; give a finite number there")
    return array


def real_array(value: ArrayLike, what: str) -> Floats:
    """A copy of `value` as finite floats."""
    array = complex_array(value, what)
    if array.imag.any():
        raise InputError(f"{what} has complex entries; give real numbers")
    return array.real.copy()


def sensor_rows(value: ArrayLike, what: str, sensors: int | None = None) -> Floats:
    """A matrix with one column a sensor. A flat list counts as one row."""
    rows = np.atleast_2d(real_array(value, what))
    if rows.ndim != 2 or rows.size == 0:
        raise InputError(
            f"{what} has shape {rows.shape}; give one or more rows, each with one entry a sensor"
        )
    if sensors is not None and rows.shape[1] != sensors:
        raise InputError(
            f"{what} has {rows.shape[1]} entries a row but there are {sensors} sensors; "
            "give one entry a sensor"
        )
    return rows


def noise_rows(noise: ArrayLike | None, sensors: int) -> Floats:
    """The noise matrix (m, n), where None and anything empty mean m = 0."""
    rows = real_array([] if noise is None else noise, "noise")
    return sensor_rows(rows, "noise", sensors) if rows.size else np.zeros((0, sensors))


def weight_matrix(weights: ArrayLike | None, signals: int) -> Floats:
    """The symmetric, positive semidefinite W (s, s), from itself, its diagonal or None."""
    matrix = np.eye(signals) if weights is None else real_array(weights, "weights")
    if matrix.shape == (signals,):
        matrix = np.diag(matrix)
    if matrix.shape != (signals, signals):
        raise InputError(
            f"weights have shape {matrix.shape} but there are {signals} signals; "
            f"give {signals} numbers or a {signals} x {signals} matrix"
        )
    if not matrix.any():
        raise InputError("all weights are zero; give at least one signal a positive weight")
    # Judged at unit diagonal, so that a large weight cannot cover a fault among the small ones.
    size = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.outer(size, size)
    unit = matrix / np.where(scale > 0, scale, 1)
    if np.abs(unit - unit.T).max() > 1e-9:
        raise InputError("weights are not symmetric; make entry (i, j) equal to entry (j, i)")
    if matrix[scale == 0].any() or np.linalg.eigvalsh(unit)[0] < -1e-9:
        raise InputError(
            "weights are not positive semidefinite, so some error would count as a gain; "
            "use non-negative diagonal weights, or a sum of outer products c cᵀ"
        )
    return (matrix + matrix.T) / 2


def efficiencies(answer: ArrayLike, count: int, singular: str, plural: str) -> Floats:
    """What a caller's `efficiency` returned: a factor from 0 to 1 for each vertex or group."""
    factors = real_array(answer, "efficiency")
    if factors.shape != (count,):
        raise InputError(
            f"efficiency returned shape {factors.shape} for {count} {plural}; "
            f"return one number a {singular}"
        )
    if factors.min() < 0 or factors.max() > 1 + TOLERANCE:
        raise InputError(
            f"efficiency ranges from {factors.min():.6g} to {factors.max():.6g}; "
            "scale it to lie between 0 and 1"
        )
    return factors

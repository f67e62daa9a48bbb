"""Turn what a caller passed into arrays, or say what is wrong with it."""

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError


def real_array(value: ArrayLike, what: str) -> Floats:
    """A copy of `value` as finite floats."""
    try:
        array = np.asarray(value)
        if np.iscomplexobj(array):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold real numbers, in rows of equal length") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        raise InputError(
            f"{what} is {np.atleast_1d(array)[tuple(bad[0])]} at index {bad[0].tolist()}; "
            "every entry must be finite"
        )
    return array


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
    if noise is None or real_array(noise, "noise").size == 0:
        return np.zeros((0, sensors))
    return sensor_rows(noise, "noise", sensors)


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

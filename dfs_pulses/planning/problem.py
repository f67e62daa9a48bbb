"""A planning problem in coordinates free of units, or the reason why it has no solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.polytope import TOLERANCE, row_space, unit_rows


class NotEstimableError(InputError):
    """The input is well formed, but no strategy learns all that the weights ask for."""


@dataclass(frozen=True)
class Problem:
    """Minimise tr(Cᵀ M⁻ C) over M = Σ rate y yᵀ, where y = A k and k lies in the DFS.

    Attributes:
        noise: (m, n) orthonormal rows that span the noise.
        signal: A (r, n), orthonormal rows that span what the noise leaves of the signals.
        target: C (r, q) of unit norm, where q is the rank of W.
        needed: (q, r) orthonormal rows that span the columns of C, however small some are.
        scale: the merit is this times tr(Cᵀ M⁻ C).
        amplitudes: (s, r), takes the r coordinates to the signals' amplitudes.
        visible: (s,) whether any strategy can estimate that signal alone.
    """

    noise: Floats
    signal: Floats
    target: Floats
    needed: Floats
    scale: float
    amplitudes: Floats
    visible: Bools


def reduce(
    signal: Floats,
    noise: Floats,
    weights: Floats,
    names: Sequence[str] | None = None,
    noise_names: Sequence[str] | None = None,
) -> Problem:
    """Project the noise out of the signals (s, n) and whiten what is left."""
    names = _labels(names, len(signal), "signal")
    noise_names = _labels(noise_names, len(noise), "noise")
    basis, strengths = row_space(noise)
    unit, size = unit_rows(signal)
    for name, length in zip(names, size, strict=True):
        _check_size(f"the profile of {name}", length, 1e60)
    rest = unit - unit @ basis.T @ basis
    left, values, right = np.linalg.svd(rest, full_matrices=False)
    # Nearly dependent noise rows fix their span only to rounding over the least singular value.
    kept = values > max(TOLERANCE, 1e-15 / strengths.min(initial=1))
    left, values, right = left[:, kept], values[kept], right[kept]
    blind = np.eye(len(signal)) - left @ left.T
    blind[np.abs(blind) < TOLERANCE] = 0

    wanted = _factor(weights, size)
    # Entry by entry, so that a hidden signal is noticed however little it weighs.
    lost = np.abs(blind @ wanted) > 1e-7 * (np.abs(blind) @ np.abs(wanted))
    if lost.any():
        hidden = blind[lost.any(axis=1).argmax()]
        raise NotEstimableError(_explain(hidden, unit, size, noise, names, noise_names))

    target = (left / values).T @ wanted
    norm = float(unit_rows(target.reshape(1, -1))[1][0])
    _check_size("the weighted error", norm, 1e80)
    return Problem(
        noise=basis,
        signal=right - right @ basis.T @ basis,
        target=target / norm,
        needed=np.linalg.qr(target)[0].T,
        scale=norm**2 / 4,
        amplitudes=left / values / size[:, None],
        visible=~blind.any(axis=1),
    )


def _check_size(what: str, size: float, limit: float) -> None:
    if not 1 / limit < size < limit:
        raise InputError(
            f"{what} is of order {size:.0e}, outside the range {1 / limit:.0e} to {limit:.0e} in "
            "which variances cannot overflow; choose units that bring it nearer to one"
        )


def _labels(names: Sequence[str] | None, count: int, kind: str) -> Sequence[str]:
    if names is None:
        return [f"{kind}[{i}]" for i in range(count)]
    if len(names) != count:
        raise InputError(f"{len(names)} names for {count} {kind} rows; give one name a row")
    return [repr(name) for name in names]


def _factor(weights: Floats, size: Floats) -> Floats:
    """L (s, q) with L Lᵀ = W for signals of unit length.

    Pivoted Cholesky keeps zeros exact and small weights accurate; an eigenbasis does neither.
    """
    root = np.sqrt(weights.diagonal())
    divisor = np.where(root > 0, root, 1)
    rest = weights / divisor / divisor[:, None]
    root = root / size
    columns = []
    while (open_ := rest.diagonal() > 1e-12).any():
        pivot = (np.sqrt(rest.diagonal() * open_) * root).argmax()
        columns.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
        rest = rest - np.outer(columns[-1], columns[-1])
        rest[np.abs(rest) < 1e-14] = 0
    factor: Floats = np.array(columns).T * root[:, None]
    return factor


def _explain(
    hidden: Floats,
    unit: Floats,
    size: Floats,
    noise: Floats,
    names: Sequence[str],
    noise_names: Sequence[str],
) -> str:
    """Why the combination `hidden` (s,) of the unit signals leaves no trace, and the cure."""
    involved = np.flatnonzero(np.abs(hidden) > 1e-7 * np.abs(hidden).max()).tolist()
    factors = hidden[involved] / size[involved]
    what = names[involved[0]] + "".join(
        f" {'-' if factor < 0 else '+'} {abs(factor):.4g} × {names[i]}"
        for i, factor in zip(involved[1:], factors[1:] / factors[0], strict=True)
    )
    profile = hidden @ unit / np.linalg.norm(hidden)
    shares = np.abs(np.linalg.lstsq(unit_rows(noise)[0].T, profile, rcond=TOLERANCE)[0])
    culprits = [name for name, share in zip(noise_names, shares, strict=True) if share > 1e-6]
    cause = "is zero at every sensor"
    cures = ["move or add sensors so that it is not"]
    if culprits:
        cause = (
            f"is, at these sensors, made up of noise ({', '.join(culprits)}) and cancels with it"
        )
        cures = ["move or add sensors so that they differ", "leave out noise that is weak enough"]
    if len(involved) == 1:
        head = f"{what} cannot be estimated: its profile {cause}"
        cures.append("give this signal zero weight")
    else:
        listed = f"{', '.join(names[i] for i in involved[:-1])} and {names[involved[-1]]}"
        head = f"{listed} cannot be told apart: the profile {what} {cause}"
        cures.append(
            "remove one of these signals, or weight only combinations that it leaves fixed"
        )
    sensors, rank = unit.shape[1], len(row_space(noise)[0])
    if sensors < rank + len(unit):
        head += (
            f". {len(unit)} signal(s) under {rank} independent noise source(s) need at least "
            f"{rank + len(unit)} sensors, and there are {sensors}"
        )
    return f"{head}. To cure it, {'; or '.join(cures)}."

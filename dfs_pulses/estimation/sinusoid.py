"""Fit mean parity = C cos(θ + offset) by maximum likelihood, and test whether it fits."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.estimation.contrast_error import HIGHEST_CONTRAST, contrast_error

# A scan has one axis if its angles lie within this rms of a line through the origin, in rad, as
# multiples of π do after rounding, and if it fixes the other quadrature no better than this.
_AXIS_SPREAD = 0.1
_USELESS_ERROR = 0.2
_FEWEST_SHOTS_A_BIN = 20  # for the sum of their parities to be near Gaussian
_MOST_BINS = 64  # more would drown a slow misfit in degrees of freedom
# Where the fit expects no wrong parity at all, one or two of them must not fail it.
_LEAST_VARIANCE = 4.0


@dataclass(frozen=True)
class Parities:
    """Groups of `shots` shots with the same angle `theta` in rad and `parity` ±1; all (groups,)."""

    theta: Floats
    parity: Floats
    shots: Floats

    @classmethod
    def of(cls, theta: Floats, parity: Ints, repeats: Ints) -> Self:
        """Gather equal rows, in the order of their angles."""
        points, group = np.unique(theta + 1j * parity, return_inverse=True)
        return cls(points.real, points.imag, np.bincount(group, repeats).astype(float))

    def times(self, factor: float) -> Self:
        """The same shots, with every angle multiplied by `factor`."""
        return type(self)(factor * self.theta, self.parity, self.shots)

    def projection(self, offset: float) -> Floats:
        """(groups,) so that the likelihood is Σ shots · log(1 + C · projection)"""
        return np.asarray(self.parity * np.cos(self.theta + offset))

    def only_axis(self) -> float | None:
        """The angle of which all others are multiples of π away, if the scan is of that kind."""
        axis = float(np.angle(self.shots @ np.exp(2j * self.theta))) / 2
        across = self.shots @ np.sin(self.theta - axis) ** 2
        narrow = across < _AXIS_SPREAD**2 * self.shots.sum()
        return axis if narrow and across < _USELESS_ERROR**-2 else None


@dataclass(frozen=True)
class Sinusoid:
    """A fit. With `one_axis`, the offset was not fitted but set to the scan's only axis."""

    contrast: float
    offset: float
    log_likelihood: float
    one_axis: bool


def fit_sinusoid(data: Parities) -> Sinusoid:
    """The most likely contrast from 0 to 1, and offset from -π to π."""

    def best_at(offset: float, one_axis: bool = False) -> Sinusoid:
        projection = data.projection(offset)
        contrast = _best_contrast(projection, data.shots)
        likelihood = float(data.shots @ np.log1p(contrast * projection))
        return Sinusoid(contrast, math.remainder(offset, 2 * math.pi), likelihood, one_axis)

    if (axis := data.only_axis()) is not None:
        inverted = bool(data.shots @ data.projection(-axis) < 0)
        return best_at(-axis + math.pi * inverted, one_axis=True)
    # The likelihood is concave in (C cos offset, C sin offset). It rises from C = 0 only within
    # a quarter turn of this offset, and has one maximum there.
    steepest = -float(np.angle((data.shots * data.parity) @ np.exp(1j * data.theta)))
    found = minimize_scalar(
        lambda offset: -best_at(offset).log_likelihood,
        bounds=(steepest - math.pi / 2, steepest + math.pi / 2),
        method="bounded",
        options={"xatol": 1e-8},
    )
    return best_at(float(found.x))


def _best_contrast(projection: Floats, shots: Floats) -> float:
    def slope(contrast: float) -> float:
        return float(shots @ (projection / (1 + contrast * projection)))

    if slope(0) <= 0:
        return 0.0
    if slope(HIGHEST_CONTRAST) >= 0:
        return HIGHEST_CONTRAST
    return float(brentq(slope, 0, HIGHEST_CONTRAST))


def standard_errors(data: Parities, fit: Sinusoid) -> tuple[float, float]:
    """Of the contrast and of the offset, each with the other unknown."""
    at_known_offset = contrast_error(data.projection(fit.offset), data.shots, fit.contrast)
    if fit.one_axis:
        return at_known_offset, math.inf
    along, across = np.cos(data.theta + fit.offset), np.sin(data.theta + fit.offset)
    weight = data.shots / (1 - (fit.contrast * along) ** 2)
    radial, tangential, mixed = weight @ along**2, weight @ across**2, weight @ (along * across)
    independence = math.sqrt(max(1 - mixed**2 / (radial * tangential), 1e-12))
    sharpness = fit.contrast * math.sqrt(tangential) * independence
    return at_known_offset / independence, 1 / sharpness if sharpness else math.inf


def chance_of_misfit(data: Parities, fit: Sinusoid) -> float | None:
    """The p-value of Pearson's χ² over bins of neighbouring angles, or None with too few bins."""
    _, angle = np.unique(data.theta, return_inverse=True)
    size = max(_FEWEST_SHOTS_A_BIN, data.shots.sum() / _MOST_BINS)
    at_angle = np.bincount(angle, data.shots)
    _, bins = np.unique(((np.cumsum(at_angle) - at_angle) // size)[angle], return_inverse=True)
    freedom = bins.max() + 1 - (1 if fit.one_axis else 2)
    if freedom < 1:
        return None
    mean = fit.contrast * np.cos(data.theta + fit.offset)
    residual = np.bincount(bins, data.shots * (data.parity - mean))
    variance = np.maximum(np.bincount(bins, data.shots * (1 - mean**2)), _LEAST_VARIANCE)
    return float(chdtrc(freedom, np.sum(residual**2 / variance)))

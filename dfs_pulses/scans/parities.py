"""A scan's parities, the fringe C cos(θ + offset) through them, and how well that fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtrc

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.estimation.fringes import TINY, Fringes, fit_fringes, moments

# A scan has one axis if its angles lie within this rms of a line through the origin, in rad, as
# multiples of π do after rounding, and if it fixes the other quadrature no better than this.
_AXIS_SPREAD, _USELESS_ERROR = 0.1, 0.2
_FEWEST_SHOTS_A_BIN = 20  # for the sum of their parities to be near Gaussian
_MOST_BINS = 64  # more would drown a slow misfit in degrees of freedom
_POOR_FIT = 1e-3  # a p-value: a lab fits few scans, so one false alarm in 1000 is rare enough


@dataclass(frozen=True)
class Parities:
    """Cells of `shots` shots with the same angle `theta` in rad and `parity` ±1; all (cells,)."""

    theta: Floats
    parity: Floats
    shots: Floats

    @classmethod
    def of(cls, theta: Floats, parity: Ints, repeats: Ints) -> Self:
        """Gather equal rows, in the order of their angles."""
        points, cell = np.unique(theta + 1j * parity, return_inverse=True)
        return cls(points.real, points.imag, np.bincount(cell, repeats).astype(float))

    def times(self, factor: float) -> Self:
        """The same shots, with every angle multiplied by `factor`."""
        return type(self)(factor * self.theta, self.parity, self.shots)

    @cached_property
    def only_axis(self) -> float | None:
        """The angle of which all others are multiples of π away, if the scan is of that kind."""
        axis = float(np.angle(self.shots @ np.exp(2j * self.theta))) / 2
        across = self.shots @ np.sin(self.theta - axis) ** 2
        return (
            axis if across < min(_AXIS_SPREAD**2 * self.shots.sum(), _USELESS_ERROR**-2) else None
        )

    @cached_property
    def fit(self) -> Fringes:
        """Of one fringe. With only one axis, it is the fringe's part along that."""
        theta, axis = self.theta, self.only_axis
        if axis is not None:
            theta = axis + np.pi * np.rint((theta - axis) / np.pi)
        return fit_fringes(moments(self.parity, theta, self.shots), np.zeros(len(theta), int))

    @property
    def mean(self) -> Floats:
        """(cells,) the parity that the fit expects."""
        return np.asarray(self.fit.contrast * np.cos(self.theta + self.fit.phase))

    @property
    def log_likelihood(self) -> float:
        """Against that of no fringe."""
        return float(self.shots @ np.log(1 + self.mean * self.parity + TINY))

    @cached_property
    def p_value(self) -> float | None:
        """Of Pearson's χ² over bins of neighbouring angles, or None with too few bins."""
        _, angle = np.unique(self.theta, return_inverse=True)
        size = max(_FEWEST_SHOTS_A_BIN, self.shots.sum() / _MOST_BINS)
        at_angle = np.bincount(angle, self.shots)
        _, bins = np.unique(((np.cumsum(at_angle) - at_angle) // size)[angle], return_inverse=True)
        if (freedom := bins.max() + 1 - (2 if self.only_axis is None else 1)) < 1:
            return None
        residual = np.bincount(bins, self.shots * (self.parity - self.mean))
        variance = np.bincount(bins, self.shots * (1 - self.mean**2)) + TINY
        return float(chdtrc(freedom, np.sum(residual**2 / variance)))

    @property
    def fits_poorly(self) -> bool:
        return self.p_value is not None and self.p_value < _POOR_FIT

"""Where equal, singly charged ions rest along the axis of a harmonic trap.

The formulas are those of James, Appl. Phys. B 66, 181 (1998), section 2.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from dfs_pulses.arrays import Floats
from dfs_pulses.config.sections import Count, Hertz, Section

MAX_IONS = 1024  # each of Newton's steps solves a dense system of this size

_LIGHTEST, _HEAVIEST = 1, 1000  # u: from a proton to a molecule, which catches a mass in kg
_CONVERGED = 1e-12  # a step, in units of the length scale
_MOST_STEPS = 100  # the longest chain needs about ten
_MOST_SHRINKING = 0.5  # of a gap in one step, so that no ion passes its neighbour
_DIGITS = 10  # of a position in units of the length scale; the rest differs between computers


def _atomic_mass(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, int | float) and not _plausible(value)):
        raise ValueError(
            f"give one ion's mass in u, as a plain number from {_LIGHTEST} to {_HEAVIEST}, "
            "such as 40 for calcium-40"
        )
    return value


def _plausible(mass: float) -> bool:
    return _LIGHTEST <= mass <= _HEAVIEST


class IonChain(Section):
    """`array.ion_chain`: the `mass` of one ion in u, and the frequency of their common mode."""

    ions: Annotated[Count, Field(le=MAX_IONS)]
    mass: Annotated[float, Field(strict=True), BeforeValidator(_atomic_mass)]
    axial_frequency: Annotated[Hertz, Field(ge=1, le=1e9)]

    def positions(self) -> Floats:
        """(ions,) in metres from the trap's centre, in rising order."""
        from scipy.constants import atomic_mass, elementary_charge, epsilon_0

        stiffness = self.mass * atomic_mass * (2 * np.pi * self.axial_frequency) ** 2
        scale = (elementary_charge**2 / (4 * np.pi * epsilon_0 * stiffness)) ** (1 / 3)
        return np.asarray(scale * _equilibrium(self.ions))


def _equilibrium(ions: int) -> Floats:
    """The minimum of Σ u_i² / 2 + Σ 1 / |u_i - u_j|, by Newton's method.

    That energy is convex while the ions keep their order. The search starts from even gaps as
    wide as the central one, for which James gives the fit 2.018 / N^0.559.
    """
    u = (np.arange(ions) - (ions - 1) / 2) * 2.018 / ions**0.559
    for _ in range(_MOST_STEPS):
        apart = u[:, None] - u
        np.fill_diagonal(apart, np.inf)
        force = (np.sign(apart) / apart**2).sum(axis=1) - u
        springs = 2 / np.abs(apart) ** 3
        step = np.linalg.solve(np.diag(1 + springs.sum(axis=1)) - springs, force)
        shrinking = np.max(-np.diff(step) / np.diff(u), initial=0.0)
        u += step / max(1.0, shrinking / _MOST_SHRINKING)
        if np.abs(step).max() < _CONVERGED:
            return np.asarray(np.round((u - u[::-1]) / 2, _DIGITS))
    raise AssertionError(f"no equilibrium found for {ions} ions")

"""What the estimator knows about the settings: which phase each of them measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints

UNWRAPPED_PHASE = 0.75 * np.pi  # up to ± this, one fringe fixes a phase with room to spare


@dataclass(frozen=True)
class Model:
    """A fringe is one vertex at one sensing time; a setting is a fringe at one analysis phase.

    Fringes (F,) are sorted by `vertex`, then by `time`. The phase of fringe f is slopes[f] · α.
    It has phases[f] settings, evenly spaced around the circle, and the expected `contrast`[f].
    `reach` (V,) is the largest phase that the ranges allow at each vertex's longest time.
    The vertices fix α only as far as α = scale · (span @ β), with orthonormal `span` (s, r).
    """

    vertex: Ints
    time: Floats
    slopes: Floats
    phases: Ints
    contrast: Floats
    rates: Floats
    reach: Floats
    scale: Floats
    span: Floats

    @cached_property
    def fringe(self) -> Ints:
        """(settings,)"""
        return np.repeat(np.arange(len(self.phases)), self.phases)

    @cached_property
    def step(self) -> Ints:
        """(settings,) each setting's place within its fringe"""
        return np.concatenate([np.arange(count) for count in self.phases])

    @cached_property
    def theta(self) -> Floats:
        """(settings,)"""
        return 2 * np.pi * self.step / self.phases[self.fringe]

    @cached_property
    def far(self) -> Bools:
        """(settings,) those with θ ≥ π"""
        return 2 * self.step >= self.phases[self.fringe]

    @cached_property
    def longest(self) -> Ints:
        """(V,) the last fringe of each vertex"""
        return np.flatnonzero(np.diff(self.vertex, append=-1))

    @cached_property
    def basis(self) -> Floats:
        return self.scale[:, None] * self.span

    @cached_property
    def design(self) -> Floats:
        """(F, r) the slopes by β"""
        return self.slopes @ self.basis

    @cached_property
    def estimable(self) -> Bools:
        return np.array([self.fixes(row) for row in np.eye(len(self.scale))])

    @cached_property
    def hidden(self) -> Floats:
        """(s,) added to results: NaN for a signal that is not `estimable`, and else zero"""
        return np.where(self.estimable, 0, np.nan)

    def fixes(self, combination: Floats) -> bool:
        """Whether the data can fix this linear combination of the signals."""
        vector = combination * self.scale
        rest = vector - self.span @ (self.span.T @ vector)
        return bool(np.linalg.norm(rest) <= 1e-6 * np.linalg.norm(vector))

    def per_fringe(self, values: Floats) -> Floats:
        """Sum the last axis, which runs over settings, within each fringe."""
        return np.add.reduceat(values, np.flatnonzero(self.step == 0), axis=-1)

"""The best label of each of many groups, for a field shape that each is to measure.

For a shape c, the information (c·k)² exp(-|Lk|² - Σ t k²) is log-concave where c·k > 0. So the
optimum is global, and its multipliers both prove a ceiling and put a price on every sensor.
"""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.groups.interior import Programs, minimise
from dfs_pulses.planning.groups.task import Task, felt
from dfs_pulses.planning.polytope import TOLERANCE

FINE = 1e-9
"""The relative gap for labels that will be played."""
ROUGH = 1e-4
"""The relative gap for labels that only guide a search."""

_NEAR = 1e-6  # an entry this near to 0 or ±1 is there but for the solver's gap
_SOFTEST = 1e-9  # rad: a pattern that a group feels less of is left out


@dataclass(frozen=True)
class Response:
    """What G groups make of their shapes.

    Attributes:
        labels: (G, width).
        ceilings: (G,) proven bounds on each group's information about its shape.
        pulls: (G, q + m + p). Times a sensor's row of [images, exact, leak], this is half of what
            a unit of its k would add to the group's log score.
    """

    labels: Floats
    ceilings: Floats
    pulls: Floats


class Groups:
    """A batch of groups, with the noise as each of them sees it.

    Attributes:
        exact: (G, ·, width) orthonormal rows that span the noise to cancel, and rows of zeros.
        rows, compliance: (G, P, width) and (G, P): those rows and the leak's, as in `Programs`.
    """

    def __init__(self, task: Task, members: Ints) -> None:
        self.task, self.members = task, members
        left, values, right = np.linalg.svd(task.exact[members].mT, full_matrices=False)
        kept = values > TOLERANCE
        self.exact = right * kept[:, :, None]
        self._to_noise = left / np.where(kept, values, np.inf)[:, None, :]
        leak = task.leak[members].mT
        _, phases, patterns = np.linalg.svd(
            leak - leak @ self.exact.mT @ self.exact, full_matrices=False
        )
        leaks = phases > _SOFTEST
        self.rows = np.concatenate([self.exact, patterns * leaks[:, :, None]], axis=1)
        self.compliance = np.hstack([~kept, np.where(leaks, phases, 1.0) ** -2])

    def respond(self, images: Floats, directions: Floats, gap: float) -> Response:
        """The best labels for the shapes `images` (n + 1, q) @ each of `directions` (G, q)."""
        task, members = self.task, self.members
        whole = (images[members] @ directions[:, :, None])[:, :, 0]
        shape = self.cancelled(whole)
        size = np.linalg.norm(shape, axis=1)
        blind = size <= TOLERANCE / 10 * np.linalg.norm(images) * np.linalg.norm(directions, axis=1)
        shape = self.cancelled(shape / np.where(blind, np.inf, size)[:, None])
        # A blind group solves a stand-in, so that it does not hold up the batch.
        shape[blind, 0] = 1
        rows = np.concatenate([-shape[:, None], self.rows * ~blind[:, None, None]], axis=1)
        compliance = np.ones(rows.shape[:2])
        compliance[~blind, 1:] = self.compliance[~blind]
        curvature = task.curvature[members]
        guess = self._height(rows, compliance, curvature)
        programs = Programs(rows, compliance, 0 * compliance, curvature, 0 * shape, guess)
        labels, multipliers = minimise(programs, gap)

        # Weak duality, with log h ≤ slope h - 1 - log slope. It holds for any multipliers.
        slope, forces = multipliers[:, 0], -np.einsum("gpw,gp->gw", rows, multipliers)
        bound = gains(forces, curvature).sum(axis=1) - 1 - np.log(slope)
        bound += (compliance * multipliers**2)[:, 1:].sum(axis=1) / 2
        ceilings = size**2 * np.exp(task.log_base(members) + np.minimum(2 * bound, 50))

        labels = self.cancelled(labels) * (members < task.sensors) * ~blind[:, None]
        labels /= np.abs(labels).max(axis=1, keepdims=True).clip(1)
        slope = slope / np.where(blind, np.inf, size)
        leaked = felt(task.leak, members, labels)
        rest = slope[:, None] * whole - (task.leak[members] @ leaked[:, :, None])[:, :, 0] - forces
        noise = (self._to_noise @ (self.exact @ rest[:, :, None]))[:, :, 0]
        return Response(labels, ceilings, np.hstack([slope[:, None] * directions, -noise, -leaked]))

    def scores(self, images: Floats, labels: Floats) -> tuple[Floats, Floats]:
        """Each group's information (G,) about all `images`, and the direction (G, q) it sees."""
        seen = felt(images, self.members, labels)
        return self.task.information(self.members, labels) * (seen**2).sum(axis=1), seen

    def cancelled(self, labels: Floats) -> Floats:
        """The nearest labels (G, width) that feel none of the noise that must cancel."""
        return np.asarray(labels - (self.exact.mT @ (self.exact @ labels[:, :, None]))[:, :, 0])

    def tidied(self, labels: Floats) -> Floats:
        """The labels with entries at 0 and ±1 exactly, which spares flips at the window's edge."""
        labels = self.cancelled(labels)
        peak = np.abs(labels).max(axis=1, keepdims=True)
        nearest = np.rint(labels) + 0.0
        free = np.abs(labels - nearest) > _NEAR * np.where(nearest == 0, peak / 100, 1)
        tidy = np.where(free, labels, nearest)
        if self.exact.size:
            mend = np.linalg.pinv(self.exact * free[:, None, :], rcond=_NEAR)
            tidy -= free * (mend @ (self.exact @ tidy[:, :, None]))[:, :, 0]
        sound = np.abs(self.cancelled(tidy) - tidy).max(axis=1) <= TOLERANCE / 100
        sound &= np.abs(tidy).max(axis=1) <= 1
        return np.where(sound[:, None], tidy, labels / peak.clip(1))

    def _height(self, rows: Floats, compliance: Floats, curvature: Floats) -> Floats:
        """(G,) about c·k at the optimum: that over a ball in place of the cube."""
        stiffness = (1 + curvature.sum(axis=1)) / self.task.sizes(self.members).clip(1)
        along = (rows[:, 1:] @ rows[:, 0, :, None])[:, :, 0] ** 2
        soft = compliance[:, 1:] * stiffness[:, None]
        share = (1 - along.sum(axis=1)).clip(0) + (along * soft / (1 + soft)).sum(axis=1)
        return np.asarray(np.sqrt(share / stiffness))


def gains(forces: Floats, curvature: Floats) -> Floats:
    """The most of force × k - ½ curvature × k² over |k| ≤ 1, entry by entry."""
    size = np.abs(forces)
    k = size / np.maximum(np.maximum(curvature, size), 1e-300)
    return np.asarray(k * (size - curvature * k / 2))


def unit(directions: Floats) -> Floats:
    """Rows at unit length; a row of zeros stays."""
    return np.asarray(directions / np.linalg.norm(directions, axis=-1, keepdims=True).clip(1e-300))

"""The cost of GHZ runs other than the plan's own, for comparing them with it.

A *cost* is a merit times the seconds that a shot takes: the lab time to reach a given error is
proportional to it.
"""

import math
from collections.abc import Sequence

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.grouping import Grouping
from dfs_pulses.experiment.vertices import Objective, Vertex
from dfs_pulses.planning.polytope import TOLERANCE, row_space
from dfs_pulses.planning.problem import Problem
from dfs_pulses.planning.rates import outside
from dfs_pulses.sequencing.contrast import best_run, predict_groups

_FAINTEST = -55.0  # log of the least information beside the best run's; rounding would hide less
_MOST_LOG_RATIO = 700.0  # more would overflow


def ratio(log_cost: float, other: float) -> float:
    """How many times longer the first way takes; infinite only if it cannot measure at all."""
    return log_cost if log_cost == math.inf else math.exp(min(log_cost - other, _MOST_LOG_RATIO))


class Costs:
    """Schedules runs for an `objective`, and rates them by their predicted contrast and readout."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._sequencer = objective, objective.sequencer
        self._problem, self._readout = (
            objective.problem(),
            Readout.of(self._sequencer.config.platform),
        )

    def in_campaign(self, vertices: Sequence[Vertex], rates: Floats, measured: bool) -> float:
        """The log cost with the bias of leaks, and if `measured`, with any `platform.contrast`."""
        objective = self._objective
        platform = self._sequencer.config.platform
        # As in the planner, one measured figure cannot rate groups of other sizes.
        contrast = platform.contrast if measured and platform.groups != "auto" else None
        return self._log_cost(vertices, rates, objective.time, contrast, objective.biasing_shifts)

    def at_time(self, vertices: Sequence[Vertex], rates: Floats, time: float) -> float:
        """The log cost without a bias, which grows with the window just as the signals do."""
        return self._log_cost(vertices, rates, time, None, self._objective.biasing_shifts[:0])

    def _log_cost(
        self,
        vertices: Sequence[Vertex],
        rates: Floats,
        time: float,
        contrast: float | None,
        shifts: Floats,
    ) -> float:
        """Infinite if the vertices cannot fix all that is weighted."""
        sequencer, config = self._sequencer, self._sequencer.config
        # Where all runs keep the same contrast, scheduling one of them is enough.
        alike = not (
            sequencer.runs_differ or config.platform.groups or self._objective.biasing_shifts.size
        )
        scheduled = [vertices[int(rates.argmax())]] if alike else vertices
        played = [self._played(vertex, time, contrast) for vertex in scheduled]
        played *= len(vertices) // len(scheduled)
        information = [math.log(rate) + own for rate, (own, _) in zip(rates, played, strict=True)]
        runs = np.vstack([vertex.k_by_group for vertex in vertices])
        seconds = rates @ [length for _, length in played]
        return _log_merit(self._problem, runs, np.concatenate(information), shifts) + math.log(
            seconds
        )

    def _played(self, vertex: Vertex, time: float, contrast: float | None) -> tuple[Floats, float]:
        """(G,) the log of each group's information for a unit of coupling, and a shot's seconds."""
        sequencer = self._sequencer
        run, _ = best_run(sequencer, vertex.k, time, vertex.groups)
        predicted = np.array([x.log_contrast for x in predict_groups(sequencer, run)])
        kept = Grouping(sequencer.config.platform, vertex.groups).efficiencies(self._readout)
        # A short lock-in window plays only a share of each vertex.
        exposure = run.k @ vertex.k / (vertex.k @ vertex.k) * run.time * sequencer.waveform_factor
        log_contrast = math.log(contrast) if contrast else predicted
        others = np.log(np.array(kept) * exposure**2 + 1e-300)
        return 2 * log_contrast + others, sequencer.lab_time(run)


def _log_merit(problem: Problem, runs: Floats, log_information: Floats, shifts: Floats) -> float:
    """log(tr(W F⁻¹) + the weighted bias of `shifts` (·, n)), for the groups' k in `runs` (L, n)."""
    points = runs @ problem.signal.T
    seen = np.linalg.norm(points, axis=1) > TOLERANCE
    if not seen.any() or np.abs(outside(problem.needed, points[seen])).max() > 1e3 * TOLERANCE:
        return math.inf
    span, best = row_space(points[seen])[0], log_information.max()
    amplitudes = np.exp(np.maximum(log_information - best, _FAINTEST) / 2)
    inverse_root = np.linalg.pinv(amplitudes[:, None] * points @ span.T, rcond=0)
    errors = inverse_root.T @ span @ problem.target
    bias = errors.T @ (amplitudes[:, None] * runs @ shifts.T)
    total = np.logaddexp(np.log(np.sum(errors**2)) - best, np.log(np.sum(bias**2) + 1e-300))
    return float(math.log(problem.scale) + total)

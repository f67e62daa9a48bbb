"""The cost of GHZ runs other than the plan's own, for comparing them with it.

A *cost* is a merit times the seconds that a shot takes: the lab time to reach a given error is
proportional to it.
"""

import math
from collections.abc import Sequence

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.config import Config
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.grouping import Grouping
from dfs_pulses.experiment.vertices import Vertex
from dfs_pulses.experiment.vertices.leaks import may_leak
from dfs_pulses.planning.polytope import TOLERANCE, row_space
from dfs_pulses.planning.problem import Problem, reduce
from dfs_pulses.planning.rates import outside
from dfs_pulses.sequencing.contrast import best_run, predict_groups
from dfs_pulses.sequencing.schedule import Sequencer

_FAINTEST = -55.0  # log of the least information beside the best run's; rounding would hide less
_MOST_LOG_RATIO = 700.0  # more would overflow


def problem_of(config: Config, leaks: Bools | None = None) -> Problem:
    """The planning problem for a window of one second, if these sources or the config's leak."""
    # The planner's phase is 2 αᵀ S k, so its S is half of the coupling.
    cancelled = config.noise_coupling[~(may_leak(config) if leaks is None else leaks)]
    return reduce(config.signal_coupling / 2, cancelled, np.array(config.weights))


def ratio(log_cost: float, other: float) -> float:
    """How many times longer the first way takes; infinite only if it cannot measure at all."""
    return log_cost if log_cost == math.inf else math.exp(min(log_cost - other, _MOST_LOG_RATIO))


class Costs:
    """Schedules runs on a sequencer, and rates them by their predicted contrast and readout.

    `problem` is the config's own unless another is given.
    """

    def __init__(self, sequencer: Sequencer, problem: Problem | None = None) -> None:
        self._sequencer, self._problem = sequencer, problem or problem_of(sequencer.config)
        self._readout = Readout.of(sequencer.config.platform)

    def log_cost(
        self, vertices: Sequence[Vertex], rates: Floats, time: float, contrast: float | None = None
    ) -> float:
        """Infinite if they cannot fix all that is weighted. A `contrast` replaces the predicted."""
        sequencer, config = self._sequencer, self._sequencer.config
        # Where all runs keep the same contrast, scheduling one of them is enough.
        alike = not (sequencer.runs_differ or config.platform.groups or may_leak(config).any())
        scheduled = [vertices[int(rates.argmax())]] if alike else vertices
        played = [self._played(vertex, time, contrast) for vertex in scheduled]
        played *= len(vertices) // len(scheduled)
        information = [math.log(rate) + own for rate, (own, _) in zip(rates, played, strict=True)]
        runs = np.vstack([vertex.k_by_group for vertex in vertices])
        seconds = rates @ [length for _, length in played]
        return _log_merit(self._problem, runs, np.concatenate(information)) + math.log(seconds)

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


def _log_merit(problem: Problem, runs: Floats, log_information: Floats) -> float:
    """log tr(W F⁻¹) of the k of each group in `runs` (L, n), each with its `log_information`."""
    points = runs @ problem.signal.T
    seen = np.linalg.norm(points, axis=1) > TOLERANCE
    if not seen.any() or np.abs(outside(problem.needed, points[seen])).max() > 1e3 * TOLERANCE:
        return math.inf
    span, best = row_space(points[seen])[0], log_information.max()
    amplitudes = np.exp(np.maximum(log_information - best, _FAINTEST) / 2)
    inverse_root = np.linalg.pinv(amplitudes[:, None] * points @ span.T, rcond=0)
    errors = inverse_root.T @ span @ problem.target
    return float(math.log(problem.scale) + np.log(np.sum(errors**2)) - best)

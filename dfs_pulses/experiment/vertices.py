"""Which runs to play: the planner's vertices, weighed by the platform, and runs that check them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.planning import optimize
from dfs_pulses.planning.polytope import row_space
from dfs_pulses.sequencing.contrast import Prediction, best_run, ceiling, predict_groups
from dfs_pulses.sequencing.schedule import Run, Sequencer

LEAST_INFORMATION = 1e-60  # of a perfect shot; with less, variances would overflow
_LEAST_CONTRAST_SHARE = 1e-40  # of the ceiling, so that no vertex has an efficiency of zero
_MOST_CHECKS = 8  # these fix the size of the shifts to a quarter; more would only thin the shots


@dataclass(frozen=True)
class Vertex:
    """The mean signs `k` (n,), and the GHZ states in which the qubits play them."""

    k: Floats
    groups: Partition

    @property
    def k_by_group(self) -> Floats:
        """(groups, n) zero outside of each group."""
        return np.array([self.k * np.isin(np.arange(len(self.k)), group) for group in self.groups])


@dataclass(frozen=True)
class RunPair:
    """The runs of a vertex and of its opposite at one sensing time.

    `predictions` has a pair for each group, and `duration` is a shot's mean lab time in seconds.
    """

    runs: tuple[Run, Run]
    predictions: list[tuple[Prediction, Prediction]]
    duration: float

    @property
    def contrasts(self) -> Floats:
        """(groups,)"""
        return np.array([(plus.contrast + minus.contrast) / 2 for plus, minus in self.predictions])


@dataclass(frozen=True)
class Choice:
    """The `vertices`, their `rates` (V,), and a floor for the merit per shot of any plan."""

    vertices: list[Vertex]
    rates: Floats
    lower_bound: float


def run_pair(sequencer: Sequencer, vertex: Vertex, time: float) -> RunPair:
    """With the number of flip cycles that keeps the most contrast."""
    run, _ = best_run(sequencer, vertex.k, time, vertex.groups)
    opposite = sequencer.run(-vertex.k, time, run.cycles, vertex.groups)
    both = zip(predict_groups(sequencer, run), predict_groups(sequencer, opposite), strict=True)
    duration = (sequencer.lab_time(run) + sequencer.lab_time(opposite)) / 2
    return RunPair((run, opposite), list(both), duration)


class _Costs:
    """What each candidate vertex keeps of the information, and how long it takes."""

    def __init__(self, sequencer: Sequencer, time: float, measured: bool, best: float) -> None:
        self._sequencer, self._time, self._measured, self._best = sequencer, time, measured, best
        self._known: dict[bytes, tuple[float, float]] = {}

    def per_shot(self, vertices: Floats) -> Floats:
        """(V,) contrast² as a share of the best one's."""
        return np.array([self._of(vertex)[0] for vertex in vertices])

    def length(self, vertices: Floats) -> Floats:
        """(V,) of a shot, in sensing times."""
        return np.array([self._of(vertex)[1] for vertex in vertices])

    def per_second(self, vertices: Floats) -> Floats:
        return self.per_shot(vertices) / self.length(vertices)

    def _of(self, vertex: Floats) -> tuple[float, float]:
        if (key := vertex.tobytes()) not in self._known:
            pair = run_pair(self._sequencer, Vertex(vertex, self._sequencer.groups), self._time)
            share = min(1, max(_LEAST_CONTRAST_SHARE, pair.contrasts[0] / self._best))
            self._known[key] = 1.0 if self._measured else share**2, pair.duration / self._time
        return self._known[key]


def choose_vertices(config: Config, sequencer: Sequencer, time: float) -> Choice:
    """The vertices and rates that give the least error per second, for a window of `time`."""
    measured = config.platform.contrast
    best_contrast = measured or math.exp(ceiling(sequencer, time))
    readout = Readout.of(config.platform).efficiency * config.platform.herald_rate
    if (best_information := best_contrast**2 * readout) < LEAST_INFORMATION:
        raise InputError(
            f"a shot carries no information: the contrast is {best_contrast:.2g} and the "
            f"readout keeps {readout:.2g}. Use fewer sensors, a shorter time or a better readout"
        )
    costs = _Costs(sequencer, time, measured is not None, best_contrast)
    # The planner's phase is 2 αᵀ S k, so its S is half of the phase per unit of k.
    signal = config.signal_coupling * (time * sequencer.waveform_factor) / 2
    problem = signal, config.noise_coupling, np.array(config.weights)
    per_shot = optimize(
        *problem,
        names=config.names,
        noise_names=[noise.name for noise in config.noises],
        efficiency=costs.per_shot if sequencer.runs_differ and not measured else None,
    )
    vertices, rates = per_shot.vertices, per_shot.rates
    if sequencer.one_at_a_time:  # only then do runs differ in length
        per_second = optimize(*problem, efficiency=costs.per_second)
        vertices = per_second.vertices
        rates = per_second.rates / costs.length(vertices)  # from shares of time to shares of shots
    chosen = [Vertex(k, sequencer.groups) for k in vertices]
    return Choice(chosen, rates / rates.sum(), per_shot.lower_bound / best_information)


def choose_checks(config: Config, choice: Choice) -> list[Vertex]:
    """Independent runs that feel neither signals nor noise; none if there is no room.

    Each is a vertex of the polytope of such k, and so feels as much of any other shift as it can.
    It is the one furthest along a random direction at right angles to the checks before it.
    """
    listed = row_space(np.vstack([config.signal_coupling, config.noise_coupling]))[0]
    directions, checks = np.random.default_rng(0), np.zeros((0, config.qubits))
    for _ in range(min(_MOST_CHECKS, config.qubits - len(listed))):
        taken = row_space(np.vstack([listed, checks]))[0]
        direction = directions.normal(size=config.qubits)
        direction -= direction @ taken.T @ taken
        best = linprog(-direction, A_eq=listed, b_eq=np.zeros(len(listed)), bounds=(-1, 1))
        checks = np.vstack([checks, np.clip(np.asarray(best.x), -1, 1)])
    return [Vertex(k, choice.vertices[0].groups) for k in checks]

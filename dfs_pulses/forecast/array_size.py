"""Whether an array is past the size at which one GHZ state of all sensors is the best use of it.

A GHZ state's information grows as n², and falls exponentially with the losses of its n qubits.
docs/baselines.md explains the estimate.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.forecast.merit import log_merit, problem_of
from dfs_pulses.planning.polytope import Simplex, row_space
from dfs_pulses.planning.problem import Problem
from dfs_pulses.sequencing.contrast import ceiling, predict
from dfs_pulses.sequencing.schedule import Sequencer

_CLEAR_GAIN = 1.5  # a smaller factor in lab time is not worth another way to prepare the array
_MOST_LOG_GAIN = 700.0  # more would overflow


@dataclass(frozen=True)
class Split:
    """Sensor j joins state j mod `states`. A gain is how many times sooner an error is reached.

    Attributes:
        gain: if all the states run side by side.
        gain_of_one: if only the first state runs, and the other sensors are left out.
    """

    states: int
    gain: float
    gain_of_one: float


def size_warning(
    config: Config,
    sequencer: Sequencer,
    vertices: Floats,
    rates: Floats,
    readout_efficiencies: Floats,
) -> str | None:
    """A warning if smaller GHZ states would clearly beat the plan. Arguments as for `forecast`."""
    splits = smaller_states(config, sequencer, vertices, rates, readout_efficiencies)
    best = max(splits, key=lambda split: split.gain, default=None)
    if best is None or best.gain < _CLEAR_GAIN:
        return None
    n = config.qubits
    text = (
        f"The array is past its best size: each of its {n} sensors costs the GHZ state contrast. "
        f"{best.states} separate GHZ states of about {round(n / best.states)} sensors, each spread "
        f"over the whole array, would reach the same error about {_rough(best.gain)} times sooner."
    )
    fewer = max(splits, key=lambda split: split.gain_of_one)
    if fewer.gain_of_one >= _CLEAR_GAIN:
        text += (
            f" Even a config with only one sensor in {fewer.states} ({-(-n // fewer.states)} in "
            f"all) would be about {_rough(fewer.gain_of_one)} times faster."
        )
    return text + " The proven floor covers only single GHZ states of all sensors."


def smaller_states(
    config: Config,
    sequencer: Sequencer,
    vertices: Floats,
    rates: Floats,
    readout_efficiencies: Floats,
) -> list[Split]:
    """The splits that were worth working out: none, for an array well within its best size."""
    n = config.qubits
    loss = 2 * _contrast_loss(config, sequencer, vertices[rates.argmax()])
    loss -= float(np.log(np.maximum(readout_efficiencies, 1e-300)).sum())
    counts = _promising_counts(loss, n // max(2, len(row_space(config.noise_coupling)[0]) + 1))
    if not counts:
        return []
    problem = problem_of(config)
    whole = log_merit(problem, vertices, np.log(rates)) + loss
    wanted = _wanted_shapes(problem, vertices, rates)
    splits = []
    for states in counts:
        runs = [_runs_of(problem, wanted, np.arange(first, n, states)) for first in range(states)]
        information = [
            np.log(rates) - loss * len(range(first, n, states)) / n for first in range(states)
        ]
        together = log_merit(problem, np.vstack(runs), np.concatenate(information))
        alone = log_merit(problem, runs[0], information[0])
        gains = (math.exp(min(whole - merit, _MOST_LOG_GAIN)) for merit in (together, alone))
        splits.append(Split(states, *gains))
    return splits


def _contrast_loss(config: Config, sequencer: Sequencer, vertex: Floats) -> float:
    """The log contrast that a run loses to those causes which grow with the number of qubits."""
    loss = -ceiling(sequencer, config.sensing_time)
    if config.platform.dephasing_time:
        loss += predict(sequencer, sequencer.run(vertex, config.sensing_time)).losses["T2*"]
    # A measured contrast can show that less is lost. If more is, the cause is unknown.
    measured = config.platform.contrast
    return min(loss, -math.log(measured)) if measured else loss


def _promising_counts(loss: float, most: int) -> list[int]:
    """Numbers of states to try, up to `most`.

    Each of g states has about 1/g² of the ideal information, and keeps exp(-loss / g) of that. So
    all together are best at g = loss, and one alone at g = loss / 2. Fewer are tried as well,
    because a state that is too small spends its sensors on cancelling the noise.
    """
    best = min(loss, most)
    counts = {math.ceil(best), math.floor(best), round(best / 1.4), round(best / 2), int(best / 4)}
    return sorted(
        g for g in counts if g >= 2 and loss * (1 - 1 / g) - math.log(g) >= math.log(_CLEAR_GAIN)
    )


def _wanted_shapes(problem: Problem, vertices: Floats, rates: Floats) -> Floats:
    """(V, n) the field shape that each vertex is there to measure: Aᵀ M⁻¹ C Cᵀ M⁻¹ A k."""
    points = vertices @ problem.signal.T
    dual = np.linalg.pinv(points.T * rates @ points, rcond=1e-12, hermitian=True) @ problem.target
    return np.asarray(points @ dual @ dual.T @ problem.signal)


def _runs_of(problem: Problem, wanted: Floats, members: Ints) -> Floats:
    """(V, n) for each wanted shape, the best k that cancels the noise within the `members`."""
    runs = np.zeros_like(wanted)
    noise = row_space(problem.noise[:, members])[0]
    if len(noise) < len(members):
        runs[:, members] = Simplex(noise).maximize(wanted[:, members])[0]
    return runs


def _rough(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):g}"

"""The systematic error that the config's stated uncertainties cause. See docs/trust.md.

Each cause is a set of independent unknowns of unit variance. Its *loads* (rows, unknowns) say how
much phase each unknown adds to each row, where the rows are the groups of each vertex and check.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise
from dfs_pulses.estimation.model import Model
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.vertices.leaks import feels_steady_fields, may_leak, unknown_means
from dfs_pulses.forecast.couplings import position_errors
from dfs_pulses.forecast.locked_hum import locked_loads

# The causes that every budget lists, and what would make each smaller.
_CAUSES = {
    "positions": "array.position_std, or the steady gradients",
    "sensitivities": "platform.sensitivity_std, or the steady fields",
    "detunings": "platform.detuning_std",
    "leakage": "the noise's `mean`, or the clock's grid",
    "pulses": "the pulses' speed, or the fields during them",
    "scatter": "the config's list of fields and uncertainties",
}
_ROUNDING = 1e-11  # rad: a smaller phase is what floating point leaves of zero
# Those that it lists where they apply. So it does each leaking source.
_FURTHER_CAUSES = {
    "locked hum": "the hum, or use a window of whole periods, or `chop`",
    "pickup": "the source's pickup, or the positions and sensitivities that let it in",
    "turns": "the locked hum, which is strong enough to have the fringes miscounted",
}


def leak_cause(noise: Noise) -> str:
    """The name under which the budget lists a source that may leak."""
    return f"leak of {noise.name}"


def cure(cause: str) -> str:
    """What to improve, so that a cause of the budget gets smaller."""
    of_leak = f"the {cause}: raise run.shots, so that the plan lets less through, or use `chop`"
    return (_CAUSES | _FURTHER_CAUSES).get(cause, of_leak)


@dataclass(frozen=True)
class Budget:
    """The covariance (s, s) that each cause adds to the amplitudes."""

    by_cause: Mapping[str, Floats]

    @classmethod
    def of(cls, response: Floats, loads: Mapping[str, Floats]) -> "Budget":
        """`response` (s, L) is how the amplitudes move with the longest fringes' phases."""
        real = {cause: np.where(np.abs(x) < _ROUNDING, 0, x) for cause, x in loads.items()}
        errors = {cause: response @ load[: response.shape[1]] for cause, load in real.items()}
        none = np.zeros((len(response), 0))
        return cls({c: x @ x.T for c, x in (dict.fromkeys(_CAUSES, none) | errors).items()})

    @cached_property
    def covariance(self) -> Floats:
        return np.asarray(np.sum(list(self.by_cause.values()), axis=0))

    @property
    def std(self) -> Floats:
        """(s,) of all causes together."""
        return np.sqrt(np.diag(self.covariance))

    def largest_cause(self, signal: int) -> str:
        return max(self.by_cause, key=lambda cause: self.by_cause[cause][signal, signal])


def states_uncertainties(config: Config) -> bool:
    """Whether the config says how far the lab may differ from it."""
    platform = config.platform
    return bool(config.position_std or platform.sensitivity_std or platform.detuning_std)


def row_exposure(experiment: Experiment) -> Floats:
    """(rows, qubits) the phase per rad/s of a qubit's shift."""
    return np.asarray(experiment.exposure[_rows(experiment)])


def _rows(experiment: Experiment) -> Ints:
    return np.concatenate([experiment.model.longest, experiment.model.checks])


def averaging_time(experiment: Experiment, shots: int, variance: Floats) -> float:
    """The seconds over which estimates of this `variance` (s,) average, at the least."""
    return float(min(shots * experiment.shot_duration, *experiment.motion.memory(variance)))


def stated_loads(
    experiment: Experiment, value: Floats, spread: Floats, seconds: float
) -> dict[str, Floats]:
    """The loads of each stated cause, for amplitudes of `value` ± `spread`, both (s,).

    The estimates are means over so many `seconds`. Chopping and lock-in cancel all that is steady,
    and leave the errors that grow with the signals, and pickup.
    """
    config, rows, exposure = experiment.config, _rows(experiment), row_exposure(experiment)
    platform, steady, model = config.platform, feels_steady_fields(config), experiment.model
    means = np.array([noise.mean * steady for noise in config.noises])
    unknown, leaks = unknown_means(config, seconds), may_leak(config)
    amplitudes, spreads = np.concatenate([value, means]), np.concatenate([spread, unknown])

    def rms(shapes: Floats) -> Floats:
        """(…, qubits) of the sum of `shapes` (…, sources, qubits), each times its amplitude."""
        return np.asarray(np.sqrt((amplitudes @ shapes) ** 2 + spreads**2 @ shapes**2))

    phases = exposure @ config.noise_coupling.T
    loads = {"leakage": _loads_of_shapes(phases[:, ~leaks], means[~leaks], unknown[~leaks])}
    for index in np.flatnonzero(leaks):  # the estimate has their `mean` taken off
        loads[leak_cause(config.noises[index])] = phases[:, [index]] * unknown[index]
    # The groups of a shot may all be biased the same way.
    together = [
        len(experiment.record.partitions[experiment.record.fringes[x].vertex]) for x in rows
    ]
    loads["pulses"] = experiment.record.pulse_bias * np.diag(np.sqrt(together))
    if config.position_std:
        errors = position_errors(config)
        qubit_by_qubit = exposure * np.linalg.norm(rms(errors.terms), axis=0)
        in_every_lab = _loads_of_shapes(exposure @ errors.mean.T, amplitudes, spreads)
        loads["positions"] = np.hstack([qubit_by_qubit, in_every_lab])
    if platform.sensitivity_std:
        shifts = rms(np.vstack([config.signal_coupling, config.noise_coupling]))
        loads["sensitivities"] = exposure * shifts * platform.sensitivity_std
    if platform.detuning_std and steady:
        loads["detunings"] = exposure * 2 * np.pi * np.array(platform.detuning_std)
    return loads | locked_loads(experiment, rows, largest_phases(model, value, spread))


def largest_phases(model: Model, value: Floats, spread: Floats) -> Floats:
    """(L,) of amplitudes that are spread evenly about `value`, with the rms `spread`."""
    slopes = model.slopes[model.longest]
    return np.asarray(np.abs(slopes @ value) + np.abs(slopes) @ spread * math.sqrt(3))


def _loads_of_shapes(phases: Floats, amplitudes: Floats, spreads: Floats) -> Floats:
    """From known shapes that add `phases` (rows, sources) a unit, at `amplitudes` ± `spreads`."""
    return np.column_stack([phases @ amplitudes, phases * spreads])

"""The systematic error that the config's stated uncertainties cause. See docs/trust.md.

Each cause is a set of independent unknowns of unit variance. Its *loads* (rows, unknowns) say how
much phase each unknown adds to each row, where the rows are the vertices and then the checks.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise, Source
from dfs_pulses.experiment.experiment import Experiment

# Each cause, and what would make it smaller.
CAUSES = {
    "positions": "array.position_std, or the steady gradients",
    "sensitivities": "platform.sensitivity_std, or the steady fields",
    "detunings": "platform.detuning_std",
    "leakage": "the noise's `mean`, or the clock's grid",
    "pulses": "the pulses' speed, or the fields during them",
    "scatter": "the config's list of fields and uncertainties",
}
_STEP = 1e-3  # of a position's uncertainty, for the slope of a profile
_FROZEN = 1e-6  # correlation times, within which noise does not move


@dataclass(frozen=True)
class Budget:
    """The covariance (s, s) that each cause adds to the amplitudes."""

    by_cause: Mapping[str, Floats]

    @classmethod
    def of(cls, response: Floats, loads: Mapping[str, Floats]) -> "Budget":
        """`response` (s, L) is how the amplitudes move with the longest fringes' phases."""
        errors = {cause: response @ load[: response.shape[1]] for cause, load in loads.items()}
        none = np.zeros((len(response), 0))
        return cls({c: errors.get(c, none) @ errors.get(c, none).T for c in CAUSES})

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
    model = experiment.model
    return np.asarray(experiment.exposure[np.concatenate([model.longest, model.checks])])


def averaging_time(experiment: Experiment, shots: int, variance: Floats) -> float:
    """The seconds over which estimates of this `variance` (s,) average, at the least."""
    return float(min(shots * experiment.shot_duration, *experiment.motion.memory(variance)))


def stated_loads(
    experiment: Experiment, value: Floats, spread: Floats, seconds: float
) -> dict[str, Floats]:
    """The loads of each stated cause, for amplitudes of `value` ± `spread`, both (s,).

    The estimates are means over so many `seconds`. Chopping and lock-in cancel all that is steady,
    and leave the errors that grow with the signals.
    """
    config, exposure = experiment.config, row_exposure(experiment)
    platform, steady = config.platform, not (config.chop or config.frequency)
    means = np.array([noise.mean * steady for noise in config.noises])
    unaveraged = np.array([_unaveraged_rms(noise, seconds) * steady for noise in config.noises])
    sources: list[Source] = [*config.signals, *config.noises]

    amplitudes, spreads = np.concatenate([value, means]), np.concatenate([spread, unaveraged])

    def rms(shapes: Floats) -> Floats:
        """(qubits,) of the sum of `shapes` (sources, qubits), each times its amplitude."""
        return np.asarray(np.sqrt((amplitudes @ shapes) ** 2 + spreads**2 @ shapes**2))

    loads = {"leakage": _loads_of_shapes(exposure @ config.noise_coupling.T, means, unaveraged)}
    loads["pulses"] = experiment.record.pulse_bias * np.eye(len(exposure))
    if config.position_std:
        terms, on_average = _position_terms(config, sources)
        qubit_by_qubit = exposure * np.linalg.norm([rms(term) for term in terms], axis=0)
        in_every_lab = _loads_of_shapes(exposure @ on_average.T, amplitudes, spreads)
        loads["positions"] = np.hstack([qubit_by_qubit, in_every_lab])
    if platform.sensitivity_std:
        shifts = rms(np.array([source.coupling for source in sources]))
        loads["sensitivities"] = exposure * shifts * platform.sensitivity_std
    if platform.detuning_std and steady:
        loads["detunings"] = exposure * 2 * np.pi * np.array(platform.detuning_std)
    return loads


def _loads_of_shapes(phases: Floats, amplitudes: Floats, spreads: Floats) -> Floats:
    """From known shapes that add `phases` (rows, sources) a unit, at `amplitudes` ± `spreads`."""
    return np.column_stack([phases @ amplitudes, phases * spreads])


def _unaveraged_rms(noise: Noise, seconds: float) -> float:
    """The rms of a noise source's mean over so many seconds, which acts like a steady field.

    Noise without a correlation time is drawn anew for each shot, and only costs contrast.
    """
    if not (noise.std and noise.correlation_time):
        return 0.0
    # The Ornstein-Uhlenbeck correlation exp(-|t - t'|), averaged over t and t' from 0 to x.
    x = max(seconds / noise.correlation_time, _FROZEN)
    return noise.std * math.sqrt(2 * (x + math.expm1(-x))) / x


def _position_terms(config: Config, sources: list[Source]) -> tuple[list[Floats], Floats]:
    """How wrong positions change the couplings (sources, qubits), to second order.

    With each coordinate off by u standard deviations, the change is g·u + uᵀHu / 2. Returns the
    sizes of its uncorrelated terms of zero mean, and its mean. Below, g is `slopes`, the diagonal
    of H is `bends` and the rest of it `twists`, all by central differences.
    """
    positions = np.array(config.positions)
    moves = [np.array(config.position_std) * axis for axis in np.eye(3)]

    def at(move: Floats) -> Floats:
        return np.array([source.coupling_near(positions + move) for source in sources])

    slopes = [(at(_STEP * a) - at(-_STEP * a)) / (2 * _STEP) for a in moves]
    # Curvatures are taken over a whole standard deviation, so that a kink stays finite.
    in_place = at(np.zeros_like(positions))
    bends = [at(a) + at(-a) - 2 * in_place for a in moves]
    twists = [
        (at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / 4 for a, b in combinations(moves, 2)
    ]
    # u² / 2 has the mean 1/2 and the variance 1/2.
    return [*slopes, *(bend / math.sqrt(2) for bend in bends), *twists], np.sum(bends, axis=0) / 2

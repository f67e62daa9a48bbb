"""What a result's error bars take on trust, because its shots cannot test it."""

import math
from collections.abc import Iterator

import numpy as np

from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.forecast.budget import states_uncertainties
from dfs_pulses.forecast.locked_hum import bearable_hum
from dfs_pulses.health.assessment import Assessment

_ANY_HUM = 2 * math.pi * 1e5  # rad/s: no lab has more, which is 3.6 µT for an electron
_MOST_NAMED = 6
_MEMORIES_TO_TEST = 20  # by then, a signal that moves five times as fast as stated has shown


def caveats(experiment: Experiment, assessment: Assessment, simulated: bool) -> Iterator[str]:
    """Warnings that leave a result reliable. A simulated lab is spared those about hardware."""
    config = experiment.config
    if not (simulated or states_uncertainties(config) or assessment.scatter.shift):
        yield (
            "The error is statistical only: the config states no position_std, sensitivity_std or "
            "detuning_std, so what the lab's differences from it add is not known."
        )
    if not assessment.reliable:
        return
    if not simulated and config.frequency and not config.chop:
        yield (
            "Under lock-in, pulses of a steadily wrong area shift the estimate unseen. The error "
            f"bars hold if the π time is right to {_area_tolerance(experiment, assessment):.1%}. "
            "Tune it that well, or use `chop`."
        )
    if not simulated and (bearable := _bearable_hum(experiment, assessment)):
        yield bearable
    if untested := _untested_wander(experiment, assessment):
        yield (
            f"The error of {', '.join(untested)} rests on the stated `wander`, which so few shots "
            "cannot test. A faster signal could be several errors off unseen. If in doubt, state a "
            "larger one, or take more shots."
        )


def _bearable_hum(experiment: Experiment, assessment: Assessment) -> str:
    """Hum that has one phase in all shots looks just like a signal, so no test can find it."""
    config, conclusion = experiment.config, assessment.conclusion
    if config.line_trigger and any(noise.hum for noise in config.noises):
        return ""  # it is in the budget
    errors = np.sqrt(np.diag(conclusion.covariance + assessment.budget.covariance))
    by_frequency = bearable_hum(experiment, conclusion.response, errors)
    lines = [x for hertz, x in by_frequency.items() if config.line_trigger in (None, hertz)]
    peaks = []
    for source in (*config.signals, *config.noises):
        peak = min((line[source.name] for line in lines), default=math.inf)
        if peak * np.abs(source.coupling).max() < _ANY_HUM:
            peaks.append(f"{peak:.2g} {source.unit} in the shape of {source.name}")
    if not peaks:
        return ""
    condition = "As the" if config.line_trigger else "If the"
    return (
        f"{condition} shots are triggered by the mains, hum passes for signal. The error bars bear "
        f"a peak of {', or '.join(peaks[:_MOST_NAMED])}. With more, state "
        f"{'sensing.line_trigger and ' * (not config.line_trigger)}the `hum`, or use `chop`."
    )


def _area_tolerance(experiment: Experiment, assessment: Assessment) -> float:
    """The relative error ε of all pulses at which a phase may move by its statistical error.

    Each qubit adds up to (πε)²; see "Tune the π pulses" in docs/lock-in.md.
    """
    slopes = experiment.model.slopes[experiment.model.longest]
    variances = np.einsum("vi,ij,vj->v", slopes, assessment.conclusion.covariance, slopes)
    return math.sqrt(math.sqrt(variances.min()) / experiment.config.qubits) / math.pi


def _untested_wander(experiment: Experiment, assessment: Assessment) -> list[str]:
    """The signals that have been followed too briefly for a faster motion to show."""
    motion, conclusion = experiment.motion, assessment.conclusion
    needed = _MEMORIES_TO_TEST * motion.memory(np.diag(conclusion.covariance))
    played = conclusion.tally.shots * experiment.shot_duration
    return [experiment.config.names[index] for index in motion.moving if needed[index] > played]

"""An experiment as the estimator's list of fringes.

Chopping, checks, lock-in and groups all end here: they change which fringes there are, and how
each couples to the signals.
"""

import math
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.estimation.model import Ladder, Model, Probes
from dfs_pulses.estimation.motion import Motion
from dfs_pulses.experiment.records import FringeRecord

if TYPE_CHECKING:
    from dfs_pulses.experiment.experiment import Experiment

_MEASURED_SIGMAS = 3  # a calibrated contrast replaces the predicted one if it stands this far out


def model_of(experiment: "Experiment") -> Model:
    """The fringes of the record, with what a calibration has found."""
    record, fringes = experiment.record, experiment.record.fringes
    source, check = np.array([(fringe.source, fringe.check) for fringe in fringes]).T
    ladders = _ladders(experiment)
    tops = np.concatenate([ladder.fringes[-1] for ladder in ladders])
    off = {(x.vertex, x.group, x.time): n for n, x in enumerate(fringes) if not x.source}
    detectors = [experiment.groupings[x.vertex].detectors[x.group] for x in fringes]
    most = max(map(len, detectors))
    echo_share = (experiment.calibration and experiment.calibration.echo_share) or 1
    return Model(
        probes=_probes(experiment),
        ladders=ladders,
        names=tuple(_name(x, len(record.partitions[x.vertex]) > 1) for x in fringes),
        time=np.array([fringe.time for fringe in fringes]),
        slopes=experiment.exposure @ experiment.config.signal_coupling.T * source[:, None],
        longest=tops[source[tops] & ~check[tops]],
        checks=tops[source[tops] & check[tops]],
        reference=np.where(source, [off.get((x.vertex, x.group, x.time), -1) for x in fringes], -1),
        detectors=np.array([own + [-1] * (most - len(own)) for own in detectors]),
        contrast=_expected_contrast(experiment),
        intact_contrast=np.minimum(1, [(x.intact or x.contrast) * echo_share for x in fringes]),
        quiet_contrast=np.array([(x.quiet or np.inf) * echo_share for x in fringes]),
        open_to_hum=np.array([fringe.open_to_hum for fringe in fringes]),
        fragile=np.array([fringe.fragile for fringe in fringes]),
        reach=np.array(record.reach),
        scale=np.array(record.scale),
        span=np.array(record.span),
    )


def _ladders(experiment: "Experiment") -> tuple[Ladder, ...]:
    """A chopped vertex has two, which share its shots evenly."""
    record, share = experiment.record, experiment.check_share
    rates = [rate * (1 - share) for rate in record.rates]
    rates += [share / len(record.checks) for _ in record.checks]
    states = len({fringe.source for fringe in record.fringes})
    by_ladder = groupby(enumerate(record.fringes), key=lambda x: (x[1].vertex, x[1].source))
    return tuple(
        Ladder(
            np.reshape([number for number, _ in own], (-1, len(record.partitions[vertex]))),
            rates[vertex] / states,
        )
        for (vertex, _), own in by_ladder
    )


def _probes(experiment: "Experiment") -> Probes:
    """What leaks of a noise source's stated `mean` is a known phase, and so counts towards θ."""
    config, settings = experiment.config, experiment.settings
    phases = [fringe.phases for fringe in experiment.record.fringes]
    fringe: Ints = np.repeat(np.arange(len(phases)), phases)
    theta, sign = np.zeros(len(fringe)), np.zeros(len(fringe), dtype=int)
    planned = settings.probes[: settings.planned]
    theta[planned], sign[planned] = (
        settings.thetas[: len(planned)],
        settings.sign[: len(planned), None],
    )
    known = experiment.exposure @ config.noise_coupling.T @ subtracted_means(config)
    return Probes(fringe, theta + known[fringe], sign)


def subtracted_means(config: Config) -> Floats:
    """(noise sources,) the `mean` of those that may leak. Lock-in feels no steady field."""
    steady = not config.frequency
    return np.array([x.mean * (steady and x.mean_std is not None) for x in config.noises])


def _name(fringe: FringeRecord, has_groups: bool) -> str:
    run = f"{'check' if fringe.check else 'vertex'} {fringe.vertex} at {fringe.time:.3g} s"
    return (
        f"group {fringe.group} of " * has_groups
        + run
        + " with the source off" * (not fringe.source)
    )


def _expected_contrast(experiment: "Experiment") -> Floats:
    """A wandering signal washes a calibration's fringes out, so those are not used then."""
    predicted = np.array([fringe.contrast for fringe in experiment.record.fringes])
    if experiment.calibration is None or experiment.tracking:
        return predicted
    contrast, std = np.array(
        [(x.contrast, x.contrast_std) for x in experiment.calibration.fringes]
    ).T
    return np.where(contrast > _MEASURED_SIGMAS * std, contrast, predicted)


def half_turn_amplitudes(slopes: Floats) -> Floats:
    """(s,) the amplitudes that turn some fringe's phase by π, for `slopes` (F, s)."""
    steepest = np.abs(slopes).max(axis=0)
    return np.asarray(np.pi / np.where(steepest > 0, steepest, np.inf))


def motion_of(config: Config, model: Model) -> Motion:
    """A mean is taken to lie anywhere in its range, or else within half a turn."""
    signals, half_turns = config.signals, half_turn_amplitudes(model.slopes)
    ranges = [signal.range or most for signal, most in zip(signals, half_turns, strict=True)]
    return Motion(
        mean_std=np.array(ranges) / math.sqrt(3),
        wander=np.array([signal.wander or 0.0 for signal in signals]),
        correlation_time=np.array([signal.correlation_time or math.inf for signal in signals]),
    )

"""The number of flip cycles, and the window, that give the least error. See docs/platforms.md."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Partition
from dfs_pulses.config.resolve import MAX_SENSING_TIME
from dfs_pulses.config.schema import MAX_CYCLES
from dfs_pulses.display import duration
from dfs_pulses.sequencing.contrast.bounds import least_losses
from dfs_pulses.sequencing.contrast.losses import losses_of, predict
from dfs_pulses.sequencing.contrast.prediction import ZERO_FACTOR, Prediction
from dfs_pulses.sequencing.flips import SteadyFlips
from dfs_pulses.sequencing.schedule import Groups, Run, Sequencer

_LEAST_GAIN = 1e-4  # of log contrast, for which more flips are worth playing
_SMALL_LOSS = 0.1  # with more log contrast lost, still faster flips may yet outrun the noise
_NOTABLE_GAIN = 1.2  # of the total error, for which another window is worth a note
_BATCH = 16  # vertices whose floors are worked out together; more would outgrow the cache
_CYCLE_COUNTS = [2**power for power in range(MAX_CYCLES.bit_length())]


def best_run(
    sequencer: Sequencer,
    k: Floats,
    time: float,
    groups: Groups | None = None,
    shots: float | None = None,
) -> tuple[Run, Prediction]:
    """The run of k (n,) over `time` seconds, and the prediction for its first group.

    Unless the config fixes the cycles, they are the power of two that gives the least error. Only
    locked hum makes that depend on the `shots`, which count as read out perfectly. By default they
    are the heralded ones among `run.shots`.
    """
    config = sequencer.config
    if config.cycles or config.frequency:
        run = sequencer.run(k, time, config.cycles or 1, groups)
    elif any(noise.hum for noise in config.noises):
        run = _best_against_hum(sequencer, k, time, groups, shots)
    elif any(noise.correlation_time for noise in config.noises):
        run = _best_against_slow_noise(sequencer, k, time, groups)
    else:
        run = sequencer.run(k, time, 1, groups)
    return run, predict(sequencer, run)


def contrast_bounds(sequencer: Sequencer, vertices: Floats, time: float) -> Floats:
    """(V, groups) a contrast that `best_run` exceeds for none of `vertices` (V, n), at either sign.

    It takes a small share of the time of `best_run`, so a search need schedule only those
    candidates that could still win. The groups are `sequencer.groups`.
    """
    flips, cycles = sequencer.flips_for(None), sequencer.config.cycles
    if sequencer.takes_turns or not isinstance(flips, SteadyFlips):
        return np.ones((len(vertices), len(sequencer.groups)))
    counts = [cycles] if cycles else _CYCLE_COUNTS
    batches = np.split(vertices, range(_BATCH, len(vertices), _BATCH))
    least = np.concatenate([least_losses(sequencer, flips, x, time, counts) for x in batches])
    return np.asarray(np.exp(-least.min(axis=(1, 2))))


def whole_period_notes(sequencer: Sequencer, run: Run) -> list[str]:
    """A sentence, if locked hum makes a window of whole periods notably better than the run's."""
    config, mains = sequencer.config, sequencer.config.line_trigger
    if not mains or (now := _rate(sequencer, run)).for_bias < math.log(_NOTABLE_GAIN):
        return []
    gains = {}
    for periods in {math.floor(run.time * mains), math.ceil(run.time * mains)} - {0}:
        time = periods / mains
        playable = sequencer.shortest_time <= time <= MAX_SENSING_TIME
        if playable and math.isclose(sequencer.allowed_time(time), time):
            other = _rate(sequencer, best_run(sequencer, run.vertex, time, run.groups)[0])
            # A longer window must not win merely by gathering more signal.
            gain = now.loss - other.loss + math.log(time / run.time)
            if now.for_bias - other.for_bias > math.log(_NOTABLE_GAIN):
                gains[time] = gain
    if not gains or max(gains.values()) < math.log(_NOTABLE_GAIN):
        return []
    time = max(gains, key=gains.__getitem__)
    return [
        f"Hum that is locked to the line trigger biases a window of {duration(run.time)}. With "
        f"sensing.time = {duration(time)}, a whole number of its periods, the total error after "
        f"{config.run.shots} shots would be about {float(f'{math.exp(gains[time]):.2g}'):g} times "
        "smaller, unless the hum has a ladder's shorter times miscount the turns."
    ]


def _best_against_slow_noise(
    sequencer: Sequencer, k: Floats, time: float, groups: Groups | None
) -> Run:
    """Double the cycles while that pays."""
    losses = losses_of(sequencer)
    best, least = sequencer.run(k, time, 1, groups), math.inf
    for cycles in _CYCLE_COUNTS:
        run = sequencer.run(k, time, cycles, groups) if cycles > 1 else best
        if (loss := _of_all_groups(run.groups, losses.in_window(run))) < least - _LEAST_GAIN:
            best, least = run, loss
        elif least < _SMALL_LOSS:
            break
    return best


def _best_against_hum(
    sequencer: Sequencer, k: Floats, time: float, groups: Groups | None, shots: float | None
) -> Run:
    """Weigh every power of two, since flips in step with a line let in more than fewer would.

    A run that hum cannot invert beats any other, whose contrast a small change of the hum would
    wipe out. Counts are scheduled in the order of their floors, while they can still matter.
    """
    floors = _floors(sequencer, k, time, groups)
    rated: dict[int, _Rating] = {}
    for cycles in sorted(floors, key=floors.__getitem__):
        if floors[cycles] > _contested([x.loss for x in rated.values() if not x.fragile]):
            break
        rated[cycles] = _rate(sequencer, sequencer.run(k, time, cycles, groups), shots)
    best, *others = (rated[cycles] for cycles in sorted(rated))
    for other in others:
        if (other.fragile, other.loss + _LEAST_GAIN) < (best.fragile, best.loss):
            best = other
    return best.run


def _floors(
    sequencer: Sequencer, k: Floats, time: float, groups: Groups | None
) -> dict[int, float]:
    """For each count of cycles, a loss that its `_Rating` cannot be below."""
    flips = sequencer.flips_for(groups)
    if sequencer.takes_turns or not isinstance(flips, SteadyFlips):
        return dict.fromkeys(_CYCLE_COUNTS, 0.0)
    (least,) = least_losses(sequencer, flips, np.array([k], float), time, _CYCLE_COUNTS)
    floors = math.log(2) - np.logaddexp.reduce(-least, axis=1)
    partition = flips.preparation.groups
    return {c: _of_all_groups(partition, x) for c, x in zip(_CYCLE_COUNTS, floors, strict=True)}


def _contested(losses: list[float]) -> float:
    """The loss up to which a further run could change the choice among runs with these losses.

    Fewer cycles win unless more gain `_LEAST_GAIN`, so a chain of such small steps counts.
    """
    reach = min(losses, default=math.inf)
    for loss in sorted(losses):
        if loss <= reach:
            reach = loss + _LEAST_GAIN
    return reach


class _Rating(NamedTuple):
    """A `run`, together with its opposite, which plays -k in half of the shots.

    Attributes:
        fragile: hum could invert a fringe.
        loss: the logarithm of the phase's total error, over that of a perfect run.
        for_bias: the part of that which is due to the steady phase of locked hum.
    """

    fragile: bool
    loss: float
    for_bias: float
    run: Run


def _rate(sequencer: Sequencer, run: Run, shots: float | None = None) -> _Rating:
    config, losses = sequencer.config, losses_of(sequencer)
    opposite = sequencer.run(-run.vertex, run.time, run.cycles, run.groups)
    predictions = losses.predict(run), losses.predict(opposite)
    fragile = any(each.fragile for of_sign in predictions for each in of_sign)
    log_contrasts = [[each.log_contrast for each in of_sign] for of_sign in predictions]
    loss = math.log(2) - np.logaddexp.reduce(log_contrasts)

    # The estimate takes half the difference of the two signs' phases. Half their sum turns the
    # two fringes opposite ways, and leaves its cosine of their joint contrast.
    by_group, bias_squared = run.preparation.by_group, np.zeros(len(run.groups))
    for line in (line for line in losses.lines if line.locked):
        plus, minus = (x.filter.oscillating(line.omega) for x in (run, opposite))
        common = np.abs(by_group(line.peak * (plus + minus) / 2))
        fragile |= bool(common.max() > math.pi / 2)
        loss -= np.log(np.abs(j0(common)) + ZERO_FACTOR)
        if line.biases:
            odd = (plus - minus) / 2
            doubts = (line.amplitudes[:, None] * [x.doubt for x in losses.sources]) ** 2
            strays = by_group(doubts.sum(axis=0) * np.abs(odd) ** 2)
            bias_squared += (np.abs(by_group(line.peak * odd)) ** 2 + strays) / 2
    # One line biases all groups together, so more groups average only the statistical error.
    parities = (shots or config.run.shots * config.platform.herald_rate) * len(run.groups)
    for_bias = np.log1p(parities * np.exp(-2 * loss) * bias_squared) / 2
    total = _of_all_groups(run.groups, loss + for_bias)
    return _Rating(fragile, total, total - _of_all_groups(run.groups, loss), run)


def _of_all_groups(groups: Partition, losses: Floats) -> float:
    """One loss for those (groups,) of a run. A group's information goes as (size · contrast)²."""
    if len(losses) == 1:
        return float(losses[0])
    weights = np.array([len(group) for group in groups]) ** 2
    return -float(np.logaddexp.reduce(np.log(weights / weights.sum()) - 2 * losses)) / 2

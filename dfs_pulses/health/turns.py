"""Whether each phase is on the right turn."""

from collections.abc import Iterator

import numpy as np

from dfs_pulses.estimation.ladder import is_used_up
from dfs_pulses.health.record import SIGMAS, Finding, Record
from dfs_pulses.health.spans import exclude_command


def test_ambiguity(record: Record) -> list[Finding]:
    """Whether one turn stands out, and whether the shots were enough to rely on that."""
    if record.conclusion.ambiguous:
        text = (
            "The data do not single out one fringe, so the estimate may be off by more than its "
            "error bar. Take more shots. If that does not help, the signal may lie outside its "
            "`range` or need a `wander`, or hum or a failed gate may have taken the contrast."
        )
        return [Finding("ambiguous", text)]
    return [*_uncounted_turns(record), *_used_up_by_the_ladder(record)]


def test_ranges(record: Record) -> list[Finding] | None:
    """An amplitude outside its range may have wrapped."""
    conclusion, signals = record.conclusion, record.experiment.config.signals
    if not any(signal.range for signal in signals):
        return None
    variance = np.diag(conclusion.covariance) + record.systematic**2
    excess = np.abs(conclusion.value) - SIGMAS * np.sqrt(
        variance + record.experiment.motion.wander**2
    )
    return [
        Finding(
            "out of range",
            f"{signal.name} = {conclusion.value[index]:.3g} {signal.unit} lies outside its range "
            f"of ±{signal.range:g}, so it may be off by whole fringes. Widen the range.",
        )
        for index, signal in enumerate(signals)
        if signal.range and record.model.estimable[index] and excess[index] > signal.range
    ]


def test_tracking(record: Record) -> list[Finding] | None:
    """The filter itself knows when it had lost the fringe."""
    if not record.experiment.tracking:
        return None
    if not (losses := record.conclusion.losses):
        return []
    last, times = losses[-1], "once" if len(losses) == 1 else f"{len(losses)} times, last"
    text = (
        f"The fringe was lost {times} from shot {last[0]} to {last[-1]}, and sought anew from the "
        "ladder. The estimates logged then, and shortly before, may be off by whole fringes. Was "
        "there a jump, or more `wander`? If the gate had failed, leave those shots out with "
        f"{exclude_command(record, last, 'no fringe')}."
    )
    return [Finding("lost fringe", text, last, explains=("lost contrast",))]


def _uncounted_turns(record: Record) -> Iterator[Finding]:
    """An imported scan has no ladder, however wide the ranges are."""
    model, conclusion = record.model, record.conclusion
    ranges = np.array([signal.range or 0.0 for signal in record.experiment.config.signals])
    slopes = model.slopes[model.longest]
    next_turn = 2 * np.pi - np.abs(slopes @ conclusion.value + conclusion.spare.phase)
    for rungs, room in zip(model.rungs, np.abs(slopes) @ ranges - next_turn, strict=True):
        if len(rungs) == 1 and room > 0:
            yield Finding(
                "ambiguous",
                f"One sensing time cannot count the turns of {model.names[rungs[0]]}. The estimate "
                "takes the turn nearest to zero, but the ranges allow others; narrow them.",
            )


def _used_up_by_the_ladder(record: Record) -> Iterator[Finding]:
    """A mean then rests on a short stretch at the end, within which a ramp would not show."""
    if is_used_up(record.model, record.sums[0].real.sum(axis=0)) and not record.experiment.tracking:
        yield Finding(
            "too short",
            "Counting the fringes took over a third of the shots. The estimate comes from the "
            "others, so a drift could bias it unseen. Take twice as many shots.",
        )

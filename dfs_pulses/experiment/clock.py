"""Lab time: seconds since a campaign's first shot, pauses included."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats

_MOST_CROWDING = 2.0  # leaves room for coarse or uneven time stamps; minutes for seconds give 60


@dataclass(frozen=True)
class Span:
    """The computer's clock, in Unix seconds, just before a block began and after it ended."""

    began: float
    ended: float


class LabClock:
    """Places blocks in lab time. It never runs backwards, even if the clock is set back."""

    def __init__(self) -> None:
        self._free_at = 0.0  # the lab time at which the last shot ended
        self._last_reading: float | None = None

    def times(
        self, durations: Floats, span: Span | None = None, waits: Floats | None = None
    ) -> Floats:
        """When each of the next shots begins, from their `durations` (shots,) in seconds.

        Without a `span` they follow the last shot back to back, as in the simulated lab, each after
        its entry in `waits`. With one, they follow after the pause that the clock shows, spread
        evenly over the time they took.
        """
        # Added one by one, so that not even the rounding depends on where blocks end.
        steps = np.column_stack([0 * durations if waits is None else waits, durations])
        times = np.cumsum(np.append(self._free_at, steps))[1::2]
        if span is None:
            return times
        # Spare time is put before each shot, so that the last one ends when the clock says.
        spare = max(0.0, span.ended - span.began - durations.sum())
        times += spare * np.arange(1, len(times) + 1) / len(times)
        if self._last_reading is None:
            return np.asarray(times - times[0] + self._free_at)
        # A span that is too short began late, as when a block is asked for after it was played.
        began = min(span.began, span.ended - durations.sum())
        return np.asarray(times + max(0.0, began - self._last_reading))

    def advance(self, last_start: float, last_duration: float, reading: float | None) -> None:
        """Note when a block's last shot began, and the computer's clock when it had ended."""
        self._free_at, self._last_reading = last_start + last_duration, reading


def too_crowded(times: Floats, sensing_times: Floats) -> str | None:
    """Why a lab's own rising `times` cannot be seconds, if so. Both arrays are (shots,).

    Shots that share the first or the last time stamp may have been played outside of the span.
    """
    span = times[-1] - times[0]
    needed = sensing_times[(times > times[0]) & (times < times[-1])].sum()
    if needed <= _MOST_CROWDING * span:
        return None
    return (
        f"the times span {span:.3g} s, but their shots take over {needed:.3g} s. Give seconds, "
        'or state the unit, as in the heading "time (min)"'
    )

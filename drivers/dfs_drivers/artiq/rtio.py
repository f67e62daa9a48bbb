"""What ARTIQ's real-time output can take, worked out for the rows of a table.

The core device drops an event that collides or finds no lane, and plays on. So these are refused
beforehand. All times are in ns, which are the machine units of a 125 MHz RTIO clock.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dfs_drivers.artiq.rows import TONE
from dfs_pulses.errors import InputError

CYCLE = 8  # of the coarse clock; a device takes one event in each
SLACK = 125_000  # how far `break_realtime` puts the timeline ahead of the clock
LANE_DEPTH = 128  # events that can wait in one lane

# `AD9910.set_mu` in tracking mode: SPI words, the update pulse, and more SPI words.
TONE_EVENTS = (0, 8, 160, 168, 704, 712, 864, 872, 1408, 1416, 1952, 1960, 1960, 1968, 2120, 2128)
TONE_UPDATE = 1952  # when the new amplitude and phase take effect
TONE_LENGTH = 2664  # how long the SPI bus is taken


class Row(NamedTuple):
    """One step of a shot. The actions and their values are listed in rows.py."""

    time: int
    action: int
    device: int = 0
    value: int = 0


def event_times(rows: Sequence[Row]) -> list[int]:
    """The time of each RTIO event, in the order in which the kernel submits them."""
    return [
        row.time + offset for row in rows for offset in (TONE_EVENTS if row.action == TONE else [0])
    ]


def assign_lanes(times: Sequence[int], lanes: int) -> list[int]:
    """Each event's lane, by the rule in ARTIQ's manual, under "Sequence errors".

    An event stays in the lane of the last one if it is in a later cycle, and else takes the next.
    """
    latest: list[int | None] = [None] * lanes
    lane, taken = 0, []
    for time in times:
        cycle = time // CYCLE
        if not _is_later(cycle, latest[lane]):
            lane = (lane + 1) % lanes
            if not _is_later(cycle, latest[lane]):
                raise InputError(
                    f"the events at {time} ns of a shot need more than the {lanes} lanes of the "
                    "core device; set platform.simultaneous = false, move some lines apart with "
                    "platform.delays, or give `lanes` if the gateware has more"
                )
        latest[lane] = cycle
        taken.append(lane)
    return taken


def _is_later(cycle: int, latest: int | None) -> bool:
    return latest is None or cycle > latest


def latest_start(times: Sequence[int], lanes: int, event_time: float) -> float:
    """The last moment at which the CPU can start to submit these events, `event_time` apart.

    No start is early enough if full lanes hold the CPU back until it is too late. That is refused.
    """
    waiting: defaultdict[int, list[int]] = defaultdict(list)
    clock = -float("inf")
    for time, lane in zip(times, assign_lanes(times, lanes), strict=True):
        if len(waiting[lane]) >= LANE_DEPTH:
            clock = max(clock, waiting[lane][-LANE_DEPTH])
        if (clock := clock + event_time) > time:
            raise InputError(
                f"the pulses come faster than the core device can submit them, which would "
                f"underflow at {time} ns of a shot: an edge takes it {event_time / 1e3:g} us, and "
                f"a phase change {len(TONE_EVENTS) * event_time / 1e3:g} us. Play fewer flips, by "
                "a lower sensing.frequency or sensing.cycles, or give a measured `event_time`"
            )
        waiting[lane].append(time)
    return min((time - n * event_time for n, time in enumerate(times, 1)), default=float("inf"))

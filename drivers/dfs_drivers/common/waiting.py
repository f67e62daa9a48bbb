"""Polling that ends soon after the instrument does, and at once when the block is given up."""

import time
from collections.abc import Callable
from threading import Event

from dfs_pulses.errors import InstrumentError
from dfs_pulses.instruments import Block

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.0005, 0.25  # seconds between two polls


def poll(
    done: Callable[[], bool], timeout: float, expected: float = 0, cancelled: Event | None = None
) -> bool:
    """Whether `done` came true within `timeout` seconds after the `expected` ones.

    Polls are dense around the expected time, where each delay is time in which nothing plays. They
    are dense at first too, because an emulated block is over at once. Raises InstrumentError as
    soon as `cancelled` is set.
    """
    start, cancelled = time.monotonic(), cancelled or Event()
    while not done():
        elapsed = time.monotonic() - start
        if elapsed > expected + timeout:
            return False
        remaining = expected - elapsed
        pause = min(elapsed, remaining if remaining > 0 else -remaining / 2, _LONGEST_PAUSE)
        if cancelled.wait(max(pause, _SHORTEST_PAUSE)):
            raise InstrumentError("the block was given up")
    return True


def wait_played(
    done: Callable[[], bool], block: Block, leader: bool, started: float | None = None
) -> None:
    """Return when an AWG is `done` with the block, or raise InstrumentError at its time-out.

    `started` is the earliest `time.monotonic()` at which the block can have begun; by default now.
    """
    played = 0.0 if started is None else min(time.monotonic() - started, block.duration)
    # The time-out still counts from now: a follower starts an unknown time after it was armed.
    if not poll(done, block.timeout + played, block.duration - played, block.cancelled):
        cure = "check that the leader's sync reaches its trigger"
        if leader:
            cure = "check its clock, and the line trigger if there is one"
        raise InstrumentError(
            f"a block of {block.duration:.3g} s was not over {block.timeout:g} s later; {cure}"
        )

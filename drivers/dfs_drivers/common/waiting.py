"""Polling that ends soon after the instrument does, and at once when the block is given up."""

import time
from collections.abc import Callable
from threading import Event

from dfs_pulses.errors import InstrumentError
from dfs_pulses.instruments import Block


def poll(
    done: Callable[[], bool], timeout: float, expected: float = 0, cancelled: Event | None = None
) -> bool:
    """Whether `done` came true within `timeout` seconds after the `expected` ones."""
    start, cancelled = time.monotonic(), cancelled or Event()
    while not done():
        elapsed = time.monotonic() - start
        if elapsed > expected + timeout:
            return False
        if cancelled.wait(min(max(min(elapsed, abs(expected - elapsed)) / 2, 0.001), 0.25)):
            raise InstrumentError("the block was given up")
    return True


def wait_played(done: Callable[[], bool], block: Block, leader: bool) -> None:
    if not poll(done, block.timeout, block.duration, block.cancelled):
        cure = "check its clock" if leader else "check that the leader's sync reaches its trigger"
        raise InstrumentError(
            f"a block of {block.duration:.3g} s was not over {block.timeout:g} s later; {cure}"
        )

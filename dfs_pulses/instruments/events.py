"""What drivers report while a block is under way, on its way from their threads to the caller's."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from queue import SimpleQueue

from dfs_pulses.display import printable
from dfs_pulses.instruments.protocols import EventKind


@dataclass(frozen=True)
class LabEvent:
    """An `instrument` has "paused" the campaign or "resumed" it, or has "values" to be logged.

    That was before the block from `first_shot`, at `clock` Unix seconds.
    """

    kind: EventKind
    instrument: str
    first_shot: int
    clock: float
    reason: str = ""
    values: Mapping[str, float] = field(default_factory=dict)


class Inbox:
    """The events of one attempt at a block. `deliver` is called in the thread that calls `paused`.

    `resumed` is the clock's reading at the end of the last pause, or 0.
    """

    def __init__(self, first_shot: int, deliver: Callable[[LabEvent], None]) -> None:
        self._first_shot, self._deliver = first_shot, deliver
        self._events: SimpleQueue[LabEvent] = SimpleQueue()
        self._pauses = 0
        self.resumed = 0.0

    def put(self, name: str, kind: EventKind, reason: str, values: Mapping[str, float]) -> None:
        """Take an event of the instrument `name`, from any thread."""
        self._events.put(LabEvent(kind, name, self._first_shot, time.time(), reason, values))

    def paused(self) -> bool:
        """Hand on what has come, and say whether the lab has paused since the last call."""
        paused = self._pauses > 0
        while not self._events.empty():
            event = self._events.get()
            if event.kind == "paused":
                self._pauses, paused = self._pauses + 1, True
                _tell(f"{event.instrument!r} has paused the campaign: {event.reason}")
            elif event.kind == "resumed":
                self._pauses, self.resumed = self._pauses - 1, event.clock
                _tell(f"the pause of {event.instrument!r} is over")
            self._deliver(event)
        return paused


def _tell(text: str) -> None:
    logging.getLogger(__name__).warning("note: %s", printable(text))

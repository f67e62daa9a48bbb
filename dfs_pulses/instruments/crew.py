"""Calling instruments side by side, and making them safe whatever state they are in."""

import logging
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments.protocols import Instrument
from dfs_pulses.instruments.threads import Worker, gather
from dfs_pulses.instruments.wiring import named

T = TypeVar("T")
Outcome = tuple[dict[str, Any], dict[str, BaseException]]  # results and errors, by instrument
_HANG_TIMEOUTS = 5  # a call may take this many `run.timeout` extra, before its driver hangs


class Fault(Exception):
    """An instrument has failed.

    This is no InstrumentError, so that it cannot be taken for one from a user's callback, which is
    about some other instrument. The rack lets none out.
    """


class Crew:
    """A thread for each instrument, by name. `timeout` is `run.timeout`, in seconds."""

    def __init__(self, names: Iterable[str], timeout: float) -> None:
        self._workers = {name: Worker() for name in names}
        self._timeout = timeout

    def close(self) -> None:
        """Let the threads end."""
        for worker in self._workers.values():
            worker.retire()

    def submit(self, which: Mapping[str, T], call: Callable[[T], Any]) -> dict[str, Future[Any]]:
        """Begin a call on each of these instruments."""
        return {name: self._workers[name].submit(partial(call, which[name])) for name in which}

    def each(self, which: Mapping[str, T], call: Callable[[T], Any]) -> Outcome:
        """Drivers keep their own time-outs. The limit here is for one that hangs."""
        return gather(self.submit(which, call), _HANG_TIMEOUTS * self._timeout)

    def results(
        self,
        futures: Mapping[str, Future[Any]],
        seconds: float = 0,
        paused: Callable[[], bool] = lambda: False,
    ) -> dict[str, Any]:
        """Wait for calls that take up to `seconds`, and raise at the first that fails."""
        limit = seconds + _HANG_TIMEOUTS * self._timeout
        results, errors = gather(futures, limit, stop_early=True, paused=paused)
        raise_any(errors)
        return results

    def make_safe(
        self, which: Mapping[str, Instrument], by_another_driver: Mapping[str, Callable[[], None]]
    ) -> dict[str, BaseException]:
        """Make these instruments safe, and return the errors of those for which that failed.

        `safe` waits for the call that is under way, so that this call cannot undo it. A call that
        hangs is broken off instead: it takes no further step, and `safe` follows it whenever it
        returns. Only then is an AWG made safe `by_another_driver`.
        """
        _, errors = self.each(which, _make_safe)
        stuck = {name: which[name] for name in errors if self._workers[name].busy}
        for name in stuck:
            self._workers[name].break_off()
        for name in gather(self.submit(stuck, _make_safe), self._timeout)[0]:
            del errors[name]
        for name in stuck.keys() & errors.keys() & by_another_driver.keys():
            helper = Worker()
            attempt = helper.submit(by_another_driver[name])
            helper.retire()
            if not gather({name: attempt}, _HANG_TIMEOUTS * self._timeout)[1]:
                del errors[name]
                logging.getLogger(__name__).warning(
                    "warning: the driver of %r hangs, and was stopped. The instrument was made "
                    "safe over a second connection. A command that was on its way may still "
                    "reach it, so look at its outputs.",
                    name,
                )
        return errors

    def disconnect(self, which: Mapping[str, Instrument]) -> None:
        """Close these instruments. One that hangs is closed when it is free, without a wait."""
        free = [name for name in which if not self._workers[name].busy]
        futures = self.submit(which, lambda instrument: instrument.close())
        gather({name: futures[name] for name in free}, _HANG_TIMEOUTS * self._timeout)


def _make_safe(instrument: Instrument) -> None:
    """On a fresh connection, if the old one is broken."""
    try:
        instrument.safe()
    except Exception:
        with suppress(Exception):
            instrument.close()
        try:
            instrument.connect()
            instrument.safe()
        except Exception:
            with suppress(Exception):
                instrument.close()
            raise


def raise_any(errors: Mapping[str, BaseException]) -> None:
    """A driver's own bug as it is, InputError for what the user must change, or else Fault."""
    for error in errors.values():
        if not isinstance(error, InputError | InstrumentError | OSError):
            raise error
    if errors:
        refused = any(isinstance(error, InputError) for error in errors.values())
        text = "\n".join(named(name, error) for name, error in errors.items())
        raise (InputError if refused else Fault)(text)

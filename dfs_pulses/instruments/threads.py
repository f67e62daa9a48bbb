"""One thread for each instrument, so that Ctrl-C never cuts a message to it in half."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any


class Worker:
    """Runs calls in turn. Unlike an executor's thread, a hung one does not keep Python alive."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((future, call))
        return future

    def retire(self) -> None:
        self._calls.put(None)

    def _serve(self) -> None:
        while item := self._calls.get():
            future, call = item
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)


def gather(
    futures: Mapping[str, Future[Any]], seconds: float, stop_early: bool = False
) -> tuple[dict[str, Any], dict[str, BaseException]]:
    """Results and errors by name, after `seconds` at most or, if asked, after the first error."""
    deadline, pending = time.monotonic() + seconds, set(futures.values())
    failed = False
    while pending and not failed and time.monotonic() < deadline:
        done, pending = wait(
            pending, 0.2, FIRST_EXCEPTION
        )  # Windows sees Ctrl-C only between waits
        failed = stop_early and any(future.exception() for future in done)
    results: dict[str, Any] = {}
    errors: dict[str, BaseException] = {}
    for name, future in futures.items():
        if future in pending:
            if not failed:
                errors[name] = TimeoutError(f"no answer within {seconds:g} s")
        elif (error := future.exception()) is None:
            results[name] = future.result()
        else:
            errors[name] = error
    return results, errors


@contextmanager
def _handling(names: tuple[str, ...], handler: Callable[[int, Any], None]) -> Iterator[None]:
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # What the caller ignores, as under nohup, stays ignored.
    numbers = [n for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


_ENDINGS = ("SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def unwinding() -> Iterator[None]:
    """Let a request to terminate unwind the stack, as Ctrl-C does."""
    with _handling(_ENDINGS, lambda number, _: sys.exit(128 + number)):
        yield


@contextmanager
def undisturbed() -> Iterator[None]:
    """Hold back Ctrl-C and requests to terminate until the block is done."""
    held: list[int] = []
    try:
        with _handling(("SIGINT", *_ENDINGS), lambda number, _: held.append(number)):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])

"""One thread for each instrument, so that Ctrl-C never cuts a message to it in half."""

import _thread
import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any

_WAIT_SECONDS = 0.2  # Windows sees Ctrl-C only between waits

_Calls = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]


class _BrokenOff(BaseException):
    """Ends a call that was given up. As with Ctrl-C, `except Exception` does not catch it."""


class Worker:
    """Runs calls in turn. Unlike an executor's thread, a hung one does not keep Python alive."""

    def __init__(self) -> None:
        self._unfinished: list[Future[Any]] = []
        self._start(after=None)

    def _start(self, after: threading.Thread | None) -> None:
        self._calls = _Calls()
        self._thread = threading.Thread(target=_serve, args=(self._calls, after), daemon=True)
        self._thread.start()

    @property
    def busy(self) -> bool:
        """Whether some call has not returned yet."""
        return not all(future.done() for future in self._unfinished)

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        """Queue a call, and return the future of its result."""
        future: Future[Any] = Future()
        self._unfinished = [*(x for x in self._unfinished if not x.done()), future]
        self._calls.put((future, call))
        return future

    def break_off(self) -> None:
        """Drop the queued calls, and let the one under way take no further step.

        An exception is raised in its thread as soon as that runs Python again, which needs no help
        from the driver. Later calls get a new thread, which waits for the old one to end.
        """
        for future in self._unfinished:
            future.cancel()
        self._unfinished = []
        thread = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_BrokenOff))
        self.retire()
        self._start(after=self._thread)

    def retire(self) -> None:
        """Let the thread end once the queued calls are done."""
        self._calls.put(None)


def _serve(calls: _Calls, after: threading.Thread | None) -> None:
    # Even if it is broken off in turn, this thread must outlast the one before it.
    while after is not None and after.is_alive():
        with suppress(_BrokenOff):
            time.sleep(_WAIT_SECONDS / 10)
    with suppress(_BrokenOff):
        while item := calls.get():
            future, call = item
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)


def gather(
    futures: Mapping[str, Future[Any]],
    seconds: float,
    stop_early: bool = False,
    paused: Callable[[], bool] = lambda: False,
) -> tuple[dict[str, Any], dict[str, BaseException]]:
    """Results and errors by name, after `seconds` at most or, if asked, after the first error.

    `paused` is asked a few times a second and at the end. The time starts anew when it says yes.
    """
    deadline, pending = time.monotonic() + seconds, set(futures.values())
    failed = False
    while pending and not failed and time.monotonic() < deadline:
        done, pending = wait(pending, _WAIT_SECONDS, FIRST_EXCEPTION)
        failed = stop_early and any(future.exception() for future in done)
        if paused():
            deadline = time.monotonic() + seconds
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
_CONSOLE_ENDINGS = (2, 5, 6)  # Windows: CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT
_CONSOLE_SECONDS = 5.0  # after these, Windows ends a process whose console was closed


@contextmanager
def _closing_console_terminates() -> Iterator[None]:
    """On Windows, turn the closing of the console into SIGTERM, and live until the block is left.

    Windows calls the handler on a new thread, and ends the process as soon as it returns. Python's
    own handler returns at once, before the main thread has had a chance to act.
    """
    windows = getattr(ctypes, "windll", None)
    if windows is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    left = threading.Event()

    def handle(event: int) -> bool:
        if event not in _CONSOLE_ENDINGS:
            return False  # Ctrl-C and Ctrl-Break go on to Python's handlers
        _thread.interrupt_main(signal.SIGTERM)
        left.wait(_CONSOLE_SECONDS)
        return True

    function_type = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)
    handler = function_type(ctypes.c_int, ctypes.c_uint)(handle)
    windows.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        left.set()  # first, because removing a handler waits for it to return
        windows.kernel32.SetConsoleCtrlHandler(handler, False)


@contextmanager
def unwinding() -> Iterator[None]:
    """Let a request to terminate, or a closed console, unwind the stack as Ctrl-C does."""
    with (
        _handling(_ENDINGS, lambda number, _: sys.exit(128 + number)),
        _closing_console_terminates(),
    ):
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

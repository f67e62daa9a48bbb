"""Results go to standard output; progress and warnings go to standard error."""

import io
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TextIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from dfs_pulses.display import Table, measured

if TYPE_CHECKING:
    from dfs_pulses import Result

_LOG_SECONDS = 30


class ForgivingStream(io.TextIOBase):
    """Standard error that may be closed at any time. A run matters more than its progress bar."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream is not None:
            try:
                self._stream.write(text)
                self._stream.flush()
            except (OSError, ValueError):
                with suppress(OSError, ValueError):
                    self._stream.close()  # or Python would try to flush it once more as it exits
                self._stream = None
        return len(text)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno() if self._stream is not None else super().fileno()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding if self._stream is not None else "utf-8"


def complain(text: str, error: BaseException | None = None) -> None:
    print(text, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)


def show(as_json: bool, data: Any, tables: Iterable[Table], warnings: Iterable[str] = ()) -> None:
    if as_json:
        print(json.dumps(_finite(data)), flush=True)
    else:
        print("\n\n".join(table.text() for table in tables), flush=True)
    for warning in warnings:
        complain(f"warning: {warning}")


def _finite(data: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


@contextmanager
def progress_bar(said: set[str]) -> Iterator[Callable[["Result", int], None]]:
    """A bar with live estimates, or lines for a log. New warnings are shown and put in `said`."""
    from dfs_pulses.health.assessment import HARMLESS, PASSING

    console = Console(stderr=True)
    bar = Progress(
        BarColumn(20),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("preparing", total=None)
    kinds, logged = set(PASSING), -math.inf
    began = datetime.now(UTC).isoformat(timespec="milliseconds")  # an incident starts with its time

    def update(result: "Result", shots: int) -> None:
        nonlocal logged
        estimate, std = result.estimate, result.std
        parts = [f"{n} {measured(estimate[n], std[n], u)}" for n, u in result.unit.items()]
        text = ", ".join(parts[:3]) + " (ambiguous)" * result.ambiguous
        if result.health.keys() - HARMLESS - PASSING:
            text = f"NOT RELIABLE: {text}"
        bar.update(task, completed=result.shots, total=shots, description=text)
        if result.shots and not console.is_terminal and time.monotonic() > logged + _LOG_SECONDS:
            complain(f"{result.shots}/{shots} shots: {text}")
            logged = time.monotonic()
        fresh = [*result.plan.warnings, *(result.health[k] for k in result.health.keys() - kinds)]
        fresh += [f"replayed a block: {why}" for why in result.incidents[-3:] if why >= began]
        for warning in fresh:
            if warning not in said:
                complain(f"warning: {warning}")
        said.update(fresh)
        kinds.update(result.health)

    try:
        with bar:
            yield update
    except (KeyboardInterrupt, SystemExit) as stop:
        complain("stopped", stop)
        raise

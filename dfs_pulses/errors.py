"""The errors that users are meant to read. Any other exception is a bug."""

import difflib
from collections.abc import Iterable

__all__ = ["InputError", "InstrumentError"]


class InputError(ValueError):
    """A config, file or argument cannot be used. The message names the cause and the cure."""


class InstrumentError(RuntimeError):
    """An instrument is unreachable, reported an error or gave an answer that cannot be right."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    by_fold = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_fold, n=1)
    if close:
        return f"did you mean {by_fold[close[0]]!r}?"
    return f"choose from {', '.join(by_fold.values())}" if by_fold else "none is defined"

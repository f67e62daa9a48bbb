"""Vendors' packages: imported only when needed, and with their errors turned into ours."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dfs_pulses.errors import InputError, InstrumentError


def require(module: str, extra: str) -> Any:
    """Import a vendor's module, or raise InputError with the `extra` that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this driver needs {module} ({error}); run: pip install 'dfs-pulses[{extra}]'"
        ) from None


def connected(handle: Any) -> Any:
    """Return the handle, or raise if it is None, so that `safe` cannot pass without a link."""
    if handle is None:
        raise InstrumentError("it is not connected")
    return handle


@contextmanager
def talking_to(where: str) -> Iterator[None]:
    """Vendors' clients report a broken link with anything from AssertionError to struct.error."""
    try:
        yield
    except (InputError, InstrumentError):
        raise
    except Exception as error:
        raise InstrumentError(f"{where}: {str(error) or type(error).__name__}") from error

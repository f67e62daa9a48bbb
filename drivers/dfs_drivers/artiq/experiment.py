"""The text of the experiment that runs under the lab's ARTIQ."""

import re
from collections.abc import Iterator
from importlib.resources import files

from dfs_drivers.artiq.devices import Devices, Options

_HEAD = '''"""Plays the shots of dfs-pulses. Start it with artiq_run, or submit it to artiq_master.

`dfs-pulses compile` wrote this file, and has to write it again when the wiring changes. To add
kernels of your own, derive from `DfsPulses`, at the end, in another file.
"""
'''


def experiment_text(devices: Devices, options: Options) -> str:
    """One Python file that needs ARTIQ alone: the config's names, the server and the kernels."""
    parts = map(_source, ["rows.py", "server.py", "kernels.py.in", "host.py.in"])
    return "\n".join([_HEAD, *_constants(devices, options), *parts])


def _constants(devices: Devices, options: Options) -> Iterator[str]:
    # Users' text enters only here, as string literals in ASCII.
    yield f"ADDRESS = {options.address!a}, {options.port}"
    yield "NAMES = {"
    for kind, names in devices.names.items():
        yield f"    {kind!a}: {names!a},"
    yield "}"


def _source(name: str) -> str:
    """A file without its docstring, and without the imports of the files before it."""
    text = files("dfs_drivers.artiq").joinpath(name).read_text("utf-8")
    return re.sub(r'(?s:\A""".*?""")|(?m:^from dfs_drivers.*\n)', "", text) + "\n"

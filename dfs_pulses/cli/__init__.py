"""The command line. Exit status: 2 for bad input, 1 for instruments or disks, 130 for Ctrl-C."""

import io
import sys

from dfs_pulses.cli.commands import app
from dfs_pulses.cli.terminal import ForgivingStream, complain
from dfs_pulses.errors import InputError, InstrumentError


def main() -> None:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe may lack √ and θ
            stream.reconfigure(errors="replace")
    sys.stderr = ForgivingStream(sys.stderr)
    try:
        app(prog_name="dfs-pulses")
    except (InputError, InstrumentError, OSError) as error:
        complain(f"error: {error}", error)
        bad_path = isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError)
        sys.exit(2 if bad_path or isinstance(error, InputError) else 1)

"""The command line without a new process, whose imports alone would take a second."""

import contextlib
import io
import json
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from dfs_pulses.cli import main


def cli(*arguments, status=0):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["dfs-pulses", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as end,
    ):
        main()
    assert (end.value.code or 0) == status, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


def cli_json(*arguments):
    return json.loads(cli(*arguments, "--json").stdout)

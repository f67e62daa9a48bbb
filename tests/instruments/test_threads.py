"""The closing of a Windows console, with a stand-in for the one system call that it needs."""

import ctypes
import threading
import time
from types import SimpleNamespace

import pytest

import dfs_pulses
from dfs_drivers.emulators import emulate
from support import example

CTRL_C_EVENT, CTRL_CLOSE_EVENT = 0, 2


def test_every_output_is_safe_before_windows_ends_the_process(monkeypatch):
    handlers, seen = [], {}

    def register(handler, add):
        (handlers.append if add else handlers.remove)(handler)

    def close_console():
        (handler,) = handlers
        seen["takes Ctrl-C"] = handler(CTRL_C_EVENT)
        seen["live before"] = bench.live
        handler(CTRL_CLOSE_EVENT)
        seen["live at the end"] = bench.live  # Windows ends the process when the handler returns

    console = threading.Thread(target=close_console)

    def strike(outcomes):
        if console.ident is None:
            console.start()
        time.sleep(0.05)

    windows = SimpleNamespace(kernel32=SimpleNamespace(SetConsoleCtrlHandler=register))
    config = example("two-nodes")
    with emulate(config, listener=strike) as bench:
        dfs_pulses.check(config, drivers=bench.drivers)  # libraries look for Windows on import
        monkeypatch.setattr(ctypes, "windll", windows, raising=False)
        with pytest.raises(SystemExit):
            dfs_pulses.run(config, shots=2000, out="x.dfs", drivers=bench.drivers)
        console.join()
    assert seen == {"takes Ctrl-C": 0, "live before": ["awg-a", "awg-b"], "live at the end": []}
    assert handlers == []

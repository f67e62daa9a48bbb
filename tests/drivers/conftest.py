import gc

import pytest


@pytest.fixture(autouse=True)
def no_rests(monkeypatch):
    """An emulator needs no time to recover from a fault."""
    monkeypatch.setattr("dfs_pulses.instruments.rack._FIRST_REST", 0.0)


@pytest.fixture
def no_pauses():
    """For a test with short time-outs. All other tests keep the default ones.

    With all tests imported, collecting garbage stops every thread for up to 0.6 s, the emulators'
    too, and to a driver that is an instrument that does not answer.
    """
    gc.disable()
    yield
    gc.enable()

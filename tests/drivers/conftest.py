import gc

import pytest


@pytest.fixture
def no_pauses():
    """For a test with short time-outs. All other tests keep the default ones.

    With all tests imported, collecting garbage stops every thread for up to 0.6 s, the emulators'
    too, and to a driver that is an instrument that does not answer.
    """
    gc.disable()
    yield
    gc.enable()

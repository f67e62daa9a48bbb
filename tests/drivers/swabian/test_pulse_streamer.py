"""The Pulse Streamer's driver, against its emulator and the vendor's client."""

import time

import pytest

from dfs_drivers.swabian.pulse_streamer import STEP
from dfs_pulses import InstrumentError
from drivers.rig import SIMPLE, block, busy, emulated, flat, instrument, play, shot


def test_pulse_streamer_steps_are_those_of_the_vendors_sequence(capsys):
    from pulsestreamer import Sequence

    theirs = Sequence()
    theirs.setDigital(0, [(8, 1), (40, 0)])
    theirs.setDigital(7, [(24, 0), (16, 1), (8, 0)])
    theirs.setAnalog(1, [(8, 0), (16, -0.4), (24, 0)])
    with emulated(instrument("streamer")) as (driver, emulator, _):
        driver.prepare([shot(flat(8, sync=1), flat(16, q0_q=-0.5), flat(16, count=1), flat(8))])
        driver.upload()
        play(driver, [0])
        assert emulator._steps.tobytes() == theirs.getData(as_ndarray=True).tobytes()
    assert Sequence.pulse_dtype == STEP
    assert capsys.readouterr().out == ""  # the client's chatter would break --json


@pytest.mark.usefixtures("no_pauses")
def test_a_long_block_may_take_longer_to_load_than_one_reply():
    with emulated(instrument("streamer", timeout="0.2 s")) as (driver, emulator, _):
        most = driver.prepare(SIMPLE)
        driver.upload()
        emulator.fault = lambda stage: time.sleep(0.4 * (stage == "arm"))
        driver.arm(block([0] * most))
        assert emulator.live
        with busy(emulator), pytest.raises(InstrumentError, match="timed out"):
            driver.arm(block([0]))

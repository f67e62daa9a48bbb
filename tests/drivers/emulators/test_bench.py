"""The bench of emulators, and the command that serves it."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.emulators import emulate
from dfs_pulses import InputError, InstrumentError
from drivers.rig import SIMPLE, block, emulated, instrument
from support import ROOT, example, recorded


@pytest.mark.skipif(sys.platform != "linux", reason="needs a loopback address of its own")
@pytest.mark.slow
def test_the_command_serves_a_config_at_its_own_addresses(tmp_path):
    text = (ROOT / "configs/nv-pulsestreamer.toml").read_text()
    path = tmp_path / "nv.toml"
    path.write_text(text.replace("127.0.0.1", f"127.83.{os.getpid() % 256}.1"))
    command = [sys.executable, "-m", "dfs_drivers.emulators", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout.readline().startswith("serving streamer, counter-q0")
            assert dfs_pulses.run(path, shots=100, out=tmp_path / "x.dfs").shots == 100
            with pytest.raises(InputError, match="cannot listen"), emulate(path, in_place=True):
                pass
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0


def test_what_cannot_be_emulated_is_refused():
    def refused(config, message, **options):
        with pytest.raises(InputError, match=message), emulate(config, **options):
            pass

    refused(example("ion-hdawg"), "only within Python", in_place=True)
    refused(example("ion-chain"), "no AWG")
    config = example("nv-pulsestreamer")
    with emulate(config) as bench, pytest.raises(InputError, match="choose from arm, read"):
        bench.inject("counter-q0", "drop", "upload")
    config["instrument"][1]["driver"] = "camera"
    refused(config, "would be run for real")
    config["instrument"][0]["address"] = "localhost"
    refused(config, "loopback only", in_place=True)


@pytest.mark.parametrize("name", ["two-nodes", "nv-pulsestreamer", "ion-hdawg"])
def test_blocks_in_real_time_give_the_same_shots(name):
    config = example(name)
    for real_time in False, True:
        with emulate(config, real_time=real_time) as bench:
            dfs_pulses.run(config, shots=20, seed=1, out=f"{real_time}.dfs", drivers=bench.drivers)
            assert bench.live == []
    assert np.array_equal(recorded("True.dfs")[1], recorded("False.dfs")[1])


@pytest.mark.slow
def test_a_campaign_in_real_time_lasts_as_long_as_its_shots():
    config = dfs_pulses.load_config(example("nv-pulsestreamer", platform={"pump_time": "20 ms"}))
    with emulate(config, real_time=True) as bench:
        began = time.monotonic()
        dfs_pulses.run(config, shots=60, drivers=bench.drivers)
        assert time.monotonic() - began > 60 * 0.02


@pytest.mark.parametrize("kind", ["awg5204", "hdawg", "streamer"])
def test_a_driver_waits_while_its_awg_plays_and_can_stop_it(kind):
    with emulated(instrument(kind)) as (driver, emulator, _):
        driver.prepare(SIMPLE)
        driver.upload()
        driver.arm(block([0]))
        driver.start()
        emulator.playing_until = time.monotonic() + 3600
        with pytest.raises(InstrumentError, match="was not over"):
            driver.wait(block([0], timeout=0.01))
        driver.safe()
        assert not emulator.playing

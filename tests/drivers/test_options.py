"""Chopping, lock-in, shared detectors and drift, through each AWG's driver and its emulator."""

import time

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.emulators import emulate
from drivers.rig import assert_as_simulated
from support import example

EXAMPLES = ["two-nodes", "nv-pulsestreamer", "ion-hdawg"]


def with_output(name, channel, **sensing):
    """An example with one signal and one more channel, which is wired unless it is already."""
    config = example(name, sensing=sensing)
    awg = config["instrument"][0]
    free = {"two-nodes": "ch1.m2", "nv-pulsestreamer": "a0", "ion-hdawg": "mark2"}[name]
    awg["wiring"].setdefault(channel, free)
    if name == "nv-pulsestreamer":  # an analog output brings a grid of 8 ns
        awg["amplitude"], config["platform"]["pi_time"] = "1 V", "48 ns"
    del config["signal"][1:]
    config["simulation"]["truth"].pop("curvature", None)
    return config


def assert_repeats_the_dry_run(config, shots=150):
    with emulate(config, seed=5) as bench:
        result = dfs_pulses.run(config, shots=shots, seed=5, drivers=bench.drivers)
        assert bench.live == []
    assert not result.incidents
    assert_as_simulated(result, seed=5)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_source_is_chopped(name):
    assert_repeats_the_dry_run(with_output(name, "source", chop=True))


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_train_of_flips_locks_in(name):
    frequency = "200 kHz" if name == "nv-pulsestreamer" else "2 kHz"
    assert_repeats_the_dry_run(with_output(name, "sync", frequency=frequency))


@pytest.mark.parametrize(
    ("sensing", "channel"), [({"chop": True}, "source"), ({"frequency": "200 kHz"}, "sync")]
)
def test_an_option_whose_channel_has_no_output_is_refused(sensing, channel):
    with pytest.raises(dfs_pulses.InputError, match=f"no AWG plays the channels {channel}"):
        dfs_pulses.run(example("nv-pulsestreamer", sensing=sensing), dry_run=True)


def test_a_shared_detector_is_wired_under_its_first_qubit():
    config = example("ion-hdawg", platform={"detectors": [[0, 1], [2, 3]], "readout": "counts"})
    with pytest.raises(dfs_pulses.InputError, match=r"no measurement 'q3'; choose from q0, q2$"):
        dfs_pulses.run(config, dry_run=True)
    config["instrument"][1]["wiring"] = {"q0": 1, "q2": 2}
    assert_repeats_the_dry_run(config)


def test_one_counter_reads_both_qubits():
    config = example("nv-pulsestreamer", platform={"detectors": [[0, 1]]})
    del config["instrument"][2]
    assert_repeats_the_dry_run(config)


def test_a_signal_drifts_with_the_shots_own_time():
    config = example("nv-pulsestreamer", simulation={"drift": {"gradient": "500 nT/s"}})
    assert_repeats_the_dry_run(config)


def test_in_real_time_the_labs_clock_runs_between_blocks_too(monkeypatch):
    config, times = example("nv-pulsestreamer", run={"block_shots": 5}), []
    with emulate(config, real_time=True) as bench:
        play = bench._lab.play
        monkeypatch.setattr(bench._lab, "play", lambda *x: times.append(x[3]) or play(*x))
        dfs_pulses.run(config, shots=5, out="x.dfs", drivers=bench.drivers)
        time.sleep(0.2)
        dfs_pulses.resume("x.dfs", shots=10, drivers=bench.drivers)
    assert np.allclose(times[0], 331e-6 * np.arange(5), rtol=0.05)
    assert times[1][0] > 0.2

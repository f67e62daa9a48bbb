"""Campaigns whose shots wait for the mains or for a herald, and the AWGs that cannot."""

import time
import tomllib

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.emulators import emulate
from dfs_pulses import InputError
from support import ROOT, assert_recovers, example


def on_mains(name, **run):
    tables = example(name) | {"run": run}
    tables["sensing"]["line_trigger"] = "50 Hz"
    return tables


@pytest.mark.parametrize("name", ["two-nodes", "ion-hdawg"])
def test_a_campaign_recovers_its_truth(name):
    with emulate(on_mains(name), seed=1) as bench:
        result = dfs_pulses.run(on_mains(name), shots=1000, seed=1, drivers=bench.drivers)
    assert not result.incidents
    assert_recovers(result, sigmas=4.5)


def test_the_manuals_two_traps_recover_their_truth():
    section = (ROOT / "docs/lab.md").read_text("utf-8").split("### Two traps on the mains")[1]
    tables = tomllib.loads(section.split("```toml\n")[1].split("```")[0])
    with emulate(tables, seed=1) as bench:
        result = dfs_pulses.run(tables, shots=2500, seed=1, drivers=bench.drivers)
    assert not result.incidents
    assert result.std["gradient"] < 0.2 / 5
    assert_recovers(result, sigmas=4.5)


def test_a_block_may_take_its_whole_periods():
    tables = on_mains("two-nodes", block_shots=40, timeout="0.3 s")  # its programs take 0.4 s
    with emulate(tables, real_time=True) as bench:
        began = time.monotonic()
        result = dfs_pulses.run(tables, shots=40, out="x.dfs", drivers=bench.drivers)
    assert time.monotonic() - began > 0.8
    assert not result.incidents
    assert np.diff(dfs_pulses.to_xarray("x.dfs")["time"].values).min() > 0.0195


def test_a_pulse_streamer_says_why_it_cannot_wait():
    with pytest.raises(InputError, match=r"'streamer': sensing\.line_trigger.*no step can wait"):
        dfs_pulses.run(on_mains("nv-pulsestreamer"), shots=4, dry_run=True)


def test_an_awg_without_feedback_refuses_repeated_attempts():
    tables = example("two-nodes")
    tables["platform"]["attempt_time"] = "1 us"
    with pytest.raises(InputError, match=r"'awg-a': platform\.attempt_time needs feedback"):
        dfs_pulses.run(tables, shots=4, dry_run=True)

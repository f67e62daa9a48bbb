"""The 53230A's driver, against its emulator."""

import time

import numpy as np
import pytest

from dfs_pulses import InstrumentError
from drivers.rig import block, emulated, instrument
from support import example


def test_a_counter_without_gates_gives_nothing_and_an_overload_is_no_count():
    with emulated(instrument("counter")) as (driver, emulator, _):
        driver.arm(block([0]))
        assert len(driver.read(block([0]))["q0"]) == 0
        emulator.expose({"q0": np.array([9.91e37])}, {"q0": np.ones(1)})
        with pytest.raises(InstrumentError, match=r"9\.91e\+37 is no count"):
            driver.read(block([0]))


def count(driver, emulator, clicks, shots=None):
    due = block([0] * (shots or len(clicks)))
    driver.arm(due)
    emulator.expose({"q0": np.array(clicks)}, {"q0": np.ones(len(clicks))})
    return driver.read(due)["q0"].tolist()


def test_readings_whose_bytes_look_like_a_lines_end_arrive_whole():
    clicks = list(range(20_000))
    assert b"\n" in np.array(clicks, ">f8").tobytes()
    with emulated(instrument("counter")) as (driver, emulator, _):
        assert count(driver, emulator, clicks) == clicks


def test_a_front_input_takes_a_gate_without_loading_it():
    with emulated(instrument("counter", gate_input=1)) as (driver, emulator, _):
        assert count(driver, emulator, [4, 0, 7]) == [4, 0, 7]
        found = [emulator.value(x) for x in ("TOT:GATE:SOUR", "INP1:IMP", "INP1:LEV", "INP2:IMP")]
        assert found == ["INP1", "1000000", "0.5", "50"]
        emulator.values["TOT:GATE:SOUR"] = "EXT"  # where no cable is
        assert count(driver, emulator, [4]) == []


@pytest.mark.parametrize("name", ["two-nodes", "nv-pulsestreamer"])
def test_no_example_relies_on_the_fixed_level_of_the_rear_gate(name):
    counters = [x for x in example(name)["instrument"] if x["driver"] == "keysight-53230a"]
    assert {x.get("gate_input") for x in counters} == {2}


@pytest.mark.parametrize("lag", [0.012, 0.05])
def test_an_extra_gate_shows_on_a_counter_that_is_known_to_lag(lag):
    with emulated(instrument("counter")) as (driver, emulator, _):
        emulator.lag = lag
        for _ in range(5):
            assert count(driver, emulator, [1, 2]) == [1, 2]
        assert count(driver, emulator, [1, 0, 2], shots=2) == [1, 0, 2]


def test_a_prompt_counter_is_read_without_being_asked_whether_it_is_ready():
    with emulated(instrument("counter")) as (driver, emulator, _):
        for _ in range(3):
            count(driver, emulator, [1, 2])
        asked, stored = [], emulator.commands["DATA:POIN?"]
        emulator.commands["DATA:POIN?"] = lambda: asked.append(1) or stored()
        assert count(driver, emulator, [3, 4]) == [3, 4]
        assert len(asked) == 1  # by `arm`
        assert count(driver, emulator, [3, 0, 4], shots=2) == [3, 0, 4]
        assert count(driver, emulator, [3], shots=2) == [3]


@pytest.mark.usefixtures("no_pauses")
@pytest.mark.parametrize("clicks", [[5], [5, 6, 7]])
def test_a_counter_that_begins_to_lag_loses_no_reading_and_is_waited_for(clicks):
    with emulated(instrument("counter")) as (driver, emulator, _):
        for _ in range(3):
            count(driver, emulator, [1, 2])
        emulator.lag = 0.015
        for _ in range(3):
            assert count(driver, emulator, clicks) == clicks
        assert count(driver, emulator, [1, 0, 2], shots=2) == [1, 0, 2]


@pytest.mark.usefixtures("no_pauses")
@pytest.mark.parametrize("blocks_before", [0, 3])
def test_a_reading_that_comes_after_its_block_was_read_is_reported(blocks_before):
    with emulated(instrument("counter")) as (driver, emulator, _):
        for _ in range(blocks_before):
            count(driver, emulator, [1, 2])
        emulator.lag = 0.3
        assert count(driver, emulator, [1, 0, 2], shots=2) == [1, 0]
        time.sleep(emulator.lag)
        with pytest.raises(InstrumentError, match=r"2 shots from shot 0 .* misaligned"):
            driver.arm(block([0]))

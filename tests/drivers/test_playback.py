"""What each AWG puts out, rebuilt from the upload, against qupulse's own samples."""

import re

import numpy as np
import pytest

from dfs_drivers.common.traces import Trace
from drivers.rig import AWGS, block, deviation, emulated, flat, instrument, play, programs, shot

# Half a step of each DAC, as a share of the amplitude: 12 bits beside four markers, 8 beside two,
# 16 bits over the whole range, and 14 bits over 1 V.
ROUNDING = {
    "awg5204": 0.5 / 2047,
    "awg70002": 0.5 / 127,
    "hdawg": 0.5 / 32767,
    "hdawg-2.4": 0.5 / 32767,
    "streamer": 2.5 / 32767 / 0.8,
}


def worst(driver, streams, shots):
    rate = getattr(driver.options, "sample_rate", 1e9 / driver.grid) / 1e9
    found = []
    for connector, channel in driver.outputs.channel.items():
        (stream,) = (stream for stream in streams if connector in stream.connectors)
        trace = stream.trace(connector)
        levels = Trace(trace.edges, trace.values / driver.outputs.volts.get(connector, 1))
        found.append(deviation(levels, shots, channel, rate))
    return max(found)


@pytest.mark.parametrize("kind", AWGS)
def test_output_equals_the_programs_in_the_drawn_order(kind):
    with emulated(instrument(kind)) as (driver, emulator, streams):
        shots = programs(driver.grid, driver.frame)
        driver.prepare(shots)
        driver.upload()
        assert not emulator.live
        for order in [3], [4, 0, 0, 2, 1, 3, 2]:
            streams.clear()
            play(driver, order)
            assert worst(driver, streams, [shots[n] for n in order]) <= ROUNDING[kind] + 1e-7
        assert worst(driver, streams, [shots[n] for n in [4, 0, 0, 1, 2, 3, 2]]) > 0.5
        driver.safe()
        assert not emulator.live


@pytest.mark.parametrize("kind", AWGS)
def test_a_level_that_lasts_seconds_keeps_its_length(kind):
    with emulated(instrument(kind)) as (driver, _, streams):
        shots = [shot(flat(40, sync=1), flat(5_000_000_000, cool=1), flat(6_000_000_040))]
        driver.prepare(shots)
        driver.upload()
        play(driver, [0, 0])
        assert worst(driver, streams, shots * 2) <= ROUNDING[kind]
        assert sum(map(len, driver.native(np.array([0])).values())) < 200_000


@pytest.mark.parametrize("kind", ["awg5204", "hdawg", "streamer"])
def test_a_follower_waits_for_its_trigger_on_the_shared_clock(kind):
    with emulated(instrument(kind, leader=False)) as (driver, emulator, streams):
        shots = programs(driver.grid, driver.frame, 2)
        driver.prepare(shots)
        driver.upload()
        driver.arm(block([1, 0]))
        assert emulator.waiting
        assert not streams
        assert worst(driver, emulator.play(), shots[::-1]) <= ROUNDING[kind] + 1e-7
        assert not emulator.waiting  # the leader's later sync pulses start nothing
        driver.wait(block([1, 0]))
        match kind:
            case "awg5204":
                assert emulator.value("CLOC:SOUR") == "EFIX"
            case "hdawg":
                assert emulator.get("system/clocks/referenceclock/source") == 1
            case "streamer":
                assert driver._client.getClock().name == "EXT_10MHZ"


@pytest.mark.parametrize("leader", [True, False])
@pytest.mark.parametrize("kind", ["awg5204", "hdawg"])
def test_with_a_line_trigger_every_output_waits_before_each_shot(kind, leader):
    with emulated(instrument(kind, leader=leader), line_trigger=50) as (driver, emulator, streams):
        shots, order = programs(driver.grid, driver.frame), [4, 0, 0, 2, 1, 3]
        driver.prepare(shots)
        driver.upload()
        if leader:
            play(driver, order)
        else:
            driver.arm(block(order))
            streams += emulator.play()
        assert worst(driver, streams, [shots[n] for n in order]) <= ROUNDING[kind] + 1e-7
        starts = np.cumsum([0, *(int(shots[n].duration) for n in order[:-1])])
        assert [x.triggered_at.tolist() for x in streams] == [starts.tolist()] * 3
        for name, text in driver.native(np.array(order)).items():
            if name.endswith(".seqc"):  # a branch after the trigger would delay one core
                around = re.findall(r"(\w+).*\n *waitDigTrigger.*\n *(\w{4})", text.decode())
                assert {("waitWave", "exec"), ("waitWave", "play")} >= set(around) != set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "mains"), [("awg5204", None), ("hdawg", None), ("hdawg", 50), ("streamer", None)]
)
def test_the_largest_block_fits_and_keeps_its_order(kind, mains):
    with emulated(instrument(kind), mains) as (driver, _, streams):
        # The length of `cool` tells the programs apart.
        lengths = 8 * (1000 + np.arange(37))
        most = driver.prepare([shot(flat(8, sync=1), flat(n, cool=1), flat(8000)) for n in lengths])
        order = np.random.default_rng(2).integers(37, size=most)
        driver.upload()
        play(driver, order)
        (connector,) = (x for x, name in driver.outputs.channel.items() if name == "cool")
        (trace,) = (x.trace(connector) for x in streams if connector in x.connectors)
        assert most > 3000
        assert np.array_equal(np.diff(trace.edges)[trace.values == 1], lengths[order])


def test_a_digital_pulse_streamer_keeps_single_nanoseconds():
    config = instrument("streamer", wiring={"sync": "d1", "count": "d2"}, amplitude=None)
    with emulated(config) as (driver, _, streams):
        shots = [shot(flat(3, sync=1), flat(101 + n), flat(7, count=1), flat(4)) for n in (0, 1)]
        driver.prepare(shots)
        driver.upload()
        play(driver, [1, 0, 1])
        assert worst(driver, streams, [shots[1], shots[0], shots[1]]) == 0
        assert driver.native(np.array([1]))[".csv"].decode().split() == [
            "ns,digital,a0,a1",
            "3,2,0,0",
            "102,0,0,0",
            "7,4,0,0",
            "4,0,0,0",
        ]

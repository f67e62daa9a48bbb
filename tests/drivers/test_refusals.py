"""What is wrong is refused with its cause, offline where it can be, and with the outputs off."""

import subprocess
import sys

import numpy as np
import pytest

from dfs_drivers.zurich.driver import Hdawg
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments.protocols import Awg, Block, Detector
from drivers.rig import (
    AWGS,
    SIMPLE,
    TABLES,
    block,
    build,
    emulated,
    flat,
    instrument,
    shot,
)
from support import ROOT


@pytest.mark.parametrize("kind", TABLES)
def test_entry_points_give_an_awg_or_a_detector(kind):
    driver = build(kind)
    assert (isinstance(driver, Awg), isinstance(driver, Detector)) == (
        kind in AWGS,
        kind not in AWGS,
    )
    driver.close()
    if kind in AWGS:
        with pytest.raises(InstrumentError, match="not connected"):
            driver.safe()


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("awg5204", {"adress": "x"}, "unknown key 'adress'; did you mean 'address'"),
        ("awg5204", {"address": "10.0.0.1"}, "write a VISA address"),
        ("awg5204", {"address": "TCPIP::a\n*RST::1::SOCKET"}, "write a VISA address"),
        ("awg5204", {"model": "AWG5014"}, "unknown model"),
        ("awg5204", {"sample_rate": "9 GHz"}, "reaches 5 GHz"),
        ("awg5204", {"sample_rate": "1.0000001 GHz"}, "whole number of samples"),
        ("awg5204", {"sample_rate": 1e9}, "unit is missing"),
        ("awg5204", {"amplitude": None}, "amplitude is missing for q0_i"),
        ("awg5204", {"amplitude": "2 V"}, r"from 0.0125 V to 0.75 V"),
        ("awg5204", {"amplitude": {"q0_j": "0.1 V"}}, "'q0_j' is on no analog output"),
        ("awg5204", {"wiring": {"sync": "ch5.m1"}}, "wiring.sync = 'ch5.m1': no such connector"),
        ("awg5204", {"wiring": {"sync": "ch1.m1", "cool": "CH1.M1"}}, "sync is wired there too"),
        ("hdawg", {"amplitude": "3 V"}, "from 0.001 V to 2.5 V"),
        ("hdawg", {"load": "75 ohm"}, "'50 ohm' or 'open'"),
        ("counter", {"gate_input": 2}, "q0 is there"),
        ("counter", {"gate_threshold": "1 V"}, "rear Gate In is fixed"),
        ("hdawg", {"wiring": {}}, "wiring is empty"),
        ("hdawg", {"device": "dev1/*"}, "device = "),
        ("hdawg", {"clock": "gps"}, "'internal' or 'external'"),
        ("streamer", {"address": "00:26:32:f0:3b:1b"}, "IPv4 address or a host name"),
        ("streamer", {"address": "00-26-32-F0-3B-1B"}, "IPv4 address or a host name"),
        ("streamer", {"address": None}, "address is missing"),
        ("counter", {"wiring": {"q0": 1, "q1": 2}}, "one input at a time"),
        ("tagger", {"serial": ""}, "serial = ''"),
        ("tagger", {"count_gate": 1}, "q0 is there"),
        ("tagger", {"wiring": {"herald": 1}}, "herald_gate is missing"),
        ("tagger", {"herald_gate": 3}, "the same input"),
    ],
)
def test_bad_keys(kind, changes, message):
    with pytest.raises(InputError, match=message):
        build(kind, **changes)


@pytest.mark.parametrize("kind", AWGS)
@pytest.mark.parametrize(
    ("levels", "message"),
    [({"q0_q": -1.01}, "q0_q reaches 1.01 and would clip"), ({"count": 0.5}, "output is digital")],
)
def test_bad_levels(kind, levels, message):
    with pytest.raises(InputError, match=message):
        build(kind).prepare([shot(flat(8000, **levels), flat(8000))])


def test_programs_beyond_a_sequencer():
    def train(ns, pulses):
        return [shot((flat(ns, cool=1) @ flat(ns)).with_repetition(pulses))]

    only = {"amplitude": None}
    with pytest.raises(InputError, match="sequence steps"):
        build("awg5204", wiring={"cool": "ch1.m1"}, **only).prepare(train(4800, 8200))
    with pytest.raises(InputError, match="sequencer instructions"):
        build("hdawg", wiring={"cool": "mark1"}, **only).prepare(train(800, 2000))
    with pytest.raises(InputError, match="pulse or gap of 2 ns"):
        build("streamer", wiring={"cool": "d0"}, **only).prepare(train(2, 3))


def test_settings_are_read_back():
    with emulated(instrument("awg5204")) as (driver, emulator, _):
        emulator.commands["CLOC:SRAT"] = lambda rate: None
        driver.prepare(SIMPLE)
        with pytest.raises(InstrumentError, match="CLOC:SRAT reads back as 5"):
            driver.upload()
    with emulated(instrument("hdawg")) as (driver, emulator, _):
        put, emulator.nodes["sigouts/0/range"] = emulator.put, 0.2
        emulator.put = lambda node, value: None if "range" in node else put(node, value)
        with pytest.raises(InstrumentError, match=r"range reads back as 0\.2, not 1\.0"):
            driver.upload()


@pytest.mark.parametrize("kind", ["awg5204", "hdawg", "streamer"])
def test_a_follower_without_trigger_times_out_or_is_cancelled(kind):
    with emulated(instrument(kind, leader=False)) as (driver, emulator, _):
        driver.prepare(SIMPLE)
        driver.upload()
        driver.arm(block([0]))
        with pytest.raises(InstrumentError, match="sync reaches its trigger"):
            driver.wait(Block(np.array([0]), 0.0, timeout=0.01))
        endless = Block(np.array([0]), 1e6)
        endless.cancelled.set()
        with pytest.raises(InstrumentError, match="given up"):
            driver.wait(endless)
        assert emulator.live
        driver.safe()
        assert not emulator.live


def test_a_missing_vendor_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "zhinst.core", None)
    with pytest.raises(InputError, match=r"dfs-pulses\[zurich\]"):
        Hdawg(instrument("hdawg")).connect()


@pytest.mark.slow
def test_programs_are_prepared_without_any_vendor_package():
    script = """
import sys
import numpy as np
sys.modules.update(dict.fromkeys(["zhinst", "pulsestreamer", "Swabian"]))
from dfs_pulses.instruments.protocols import DRIVER_GROUP, find
from drivers.rig import AWGS, instrument, programs
for kind in AWGS:
    driver = find(DRIVER_GROUP, instrument(kind).driver)(instrument(kind))
    driver.prepare(programs(driver.grid, driver.frame, 1))
    print(*driver.native(np.zeros(2, int)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, text=True
    )
    assert {".scpi", ".awg0.seqc", ".csv"} <= set(done.stdout.split()), done.stderr

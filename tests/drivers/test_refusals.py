"""What is wrong is refused with its cause, offline where it can be, and with the outputs off."""

import subprocess
import sys

import numpy as np
import pytest

from dfs_drivers.emulators.base import with_options
from dfs_drivers.tektronix.driver import TektronixAwg
from dfs_drivers.zurich.driver import Hdawg
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments.protocols import DRIVER_GROUP, Awg, Block, Detector, find
from drivers.rig import AWGS, TABLES, block, emulated, flat, instrument, play, shaped, shot
from support import ROOT

SIMPLE = [shot(flat(40, sync=1), flat(8000))]


def build(kind, **changes):
    config = instrument(kind, **changes)
    return find(DRIVER_GROUP, config.driver)(config)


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


def test_the_hdawg_cache_limit_is_the_compilers():
    from zhinst.seqc_compiler import compile_seqc

    def shots(count):
        pulse = shaped(1104, 0)
        return [shot(pulse * {"q0_i": 1 - n / 999}, flat(800)) for n in range(count)]

    driver = build("hdawg", wiring={"q0_i": "wave1"})
    driver.prepare(shots(128))
    source = driver.native(np.arange(9))[".awg0.seqc"].decode()
    _, report = compile_seqc(source, "HDAWG8", "", 0, samplerate=2e9)
    assert report["wavemem"]["fpgaMemoryUsed"] == 1
    with pytest.raises(InputError, match="of cache"):
        driver.prepare(shots(129))


def test_another_instrument_at_the_address_is_left_alone():
    with emulated(instrument("counter")) as (_, counter, _):
        counter.heard.clear()
        driver = TektronixAwg(with_options(instrument("awg5204"), address=counter.address))
        with pytest.raises(InstrumentError, match=r"53230A.*not AWG5204"):
            driver.connect()
        with pytest.raises(InstrumentError, match="not connected"):
            driver.safe()
        assert list(counter.heard) == ["*IDN?"]


def test_an_awg_with_other_limits_is_refused():
    with emulated(instrument("awg5204")) as (driver, emulator, _):
        emulator.model = emulator.model._replace(minimum=4800)
        with pytest.raises(InstrumentError, match="waveforms of 4800 samples"):
            driver.connect()


def test_settings_are_read_back():
    with emulated(instrument("awg5204")) as (driver, emulator, _):
        emulator.commands["CLOC:SRAT"] = lambda rate: None
        driver.prepare(SIMPLE)
        with pytest.raises(InstrumentError, match="CLOC:SRAT reads back as 5"):
            driver.upload()
    with emulated(instrument("hdawg")) as (driver, emulator, _):
        put = emulator.put
        emulator.put = lambda node, value: None if "range" in node else put(node, value)
        with pytest.raises(InstrumentError, match=r"range reads back as 1\.0, not 0\.6"):
            driver.upload()


def test_a_clock_that_does_not_lock():
    with emulated(instrument("hdawg", clock="external")) as (driver, emulator, _):
        emulator.nodes["system/clocks/referenceclock/status"] = 1
        with pytest.raises(InstrumentError, match="10 MHz"):
            driver.upload()


def test_only_what_concerns_a_block_is_taken_from_the_hdawgs_log():
    with emulated(instrument("hdawg")) as (driver, emulator, _):
        put = emulator.put

        def noisy(node, value):
            emulator.errors += ["CLOCK"] * ("clocks" in node)
            put(node, value)

        emulator.put = noisy
        driver.prepare(SIMPLE)
        driver.upload()
        emulator.errors.append("AWGDIOTIMING")
        play(driver, [0])
        emulator.errors.append("AWGRUNTIMEERROR")
        with pytest.raises(InstrumentError, match=r"^AWGRUNTIMEERROR"):
            play(driver, [0])


def test_an_hdawg_holds_no_sample_and_is_left_unsynchronised():
    with emulated(instrument("hdawg")) as (driver, emulator, _):
        emulator.nodes["awgs/1/outputs/1/hold"] = 1
        driver.upload()
        assert not emulator.get("awgs/1/outputs/1/hold")
        assert emulator.get("awgs/1/synchronization/enable")
        driver.safe()
        assert not any(emulator.get(f"awgs/{n}/synchronization/enable") for n in range(4))


def test_a_compiler_warning_stops_the_block_before_any_output_is_on():
    with emulated(instrument("hdawg")) as (driver, emulator, _):
        driver.prepare(SIMPLE)
        driver.upload()
        driver._cores[2].source = lambda order, triggered: "playZero(1400);"
        with pytest.raises(InstrumentError, match="not aligned"):
            driver.arm(block([0]))
        assert not emulator.live


def test_a_second_upload_spares_the_labs_own_waveforms():
    with emulated(instrument("awg5204")) as (driver, emulator, _):
        driver._link.send(['WLIS:WAV:NEW "mine",2400', 'SLIS:SEQ:NEW "ours",1,1'])
        emulator.waves["5 µs; old"] = emulator.waves["mine"]
        driver.prepare(SIMPLE)
        for _ in range(2):
            driver.upload()
            play(driver, [0])
        assert {"mine", "5 µs; old"} <= emulator.waves.keys()
        assert "ours" in emulator.sequences


@pytest.mark.parametrize(
    "command",
    [
        'WLIS:WAV:NEW "short",2399',
        'SLIS:SEQ:NEW "long",16384,1',
        'SLIS:SEQ:STEP1:TASS1:WAV "none","none"',
        "SOUR1:DAC:RES 11",
        "AWGC:RUN:IMM",
        "NO:SUCH",
    ],
)
def test_the_emulator_refuses_what_the_awg_would(command):
    refusal = pytest.raises(InstrumentError, match=r"error -\d+")
    with emulated(instrument("awg5204")) as (driver, _, _), refusal:
        driver._link.send([command])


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


def test_a_glitch_in_place_of_a_gate_shows_by_its_width():
    with emulated(instrument("tagger")) as (driver, emulator, _):
        driver.prepare({"q0": 1e-3})
        driver.arm(block([0, 0]))
        emulator.expose({"q0": np.array([7, 0])}, {"q0": np.array([1e6, 30])})
        with pytest.raises(InstrumentError, match="lasted 3e-08 s"):
            driver.read(block([0, 0]))


def test_a_counter_without_gates_gives_nothing_and_an_overload_is_no_count():
    with emulated(instrument("counter")) as (driver, emulator, _):
        driver.arm(block([0]))
        assert len(driver.read(block([0]))["q0"]) == 0
        emulator.expose({"q0": np.array([9.91e37])}, {"q0": np.ones(1)})
        with pytest.raises(InstrumentError, match=r"9\.91e\+37 is no count"):
            driver.read(block([0]))


def test_a_missing_vendor_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "zhinst.core", None)
    with pytest.raises(InputError, match=r"dfs-pulses\[zurich\]"):
        Hdawg(instrument("hdawg")).connect()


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

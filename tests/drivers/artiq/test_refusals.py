"""What the ARTIQ driver refuses before any contact."""

import pytest
from qupulse.pulses import ConstantPT, SequencePT

import dfs_pulses
from dfs_drivers.artiq import rtio
from dfs_drivers.artiq.driver import Artiq
from dfs_pulses import InputError
from dfs_pulses.instruments import InstrumentConfig
from drivers.artiq import lab
from support import example

DDS = "urukul0_ch0"


def dry_run(tables):
    return dfs_pulses.run(tables, shots=4, dry_run=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wiring": {"cool": 5}}, "wiring.cool = 5: write a name from the device database"),
        ({"wiring": {"cool": " "}}, "write a name from the device database"),
        ({"wiring": {"cool": "ttl6"}}, "pump is wired there too"),
        ({"wiring": {"q1": "ttl0_counter"}}, "share a detector go in platform.detectors"),
        ({"wiring": {"q1_i": DDS, "q1_q": DDS}}, "q1_i is wired there too"),
        ({"wiring": {"q0_q": "ttl9"}}, "both axes of a qubit; wire q0_q to it too"),
        ({"wiring": {"q0_i": "ttl9", "q0_q": "ttl10"}}, "analog drive needs an AD9910"),
        ({"dds": {DDS: None}}, "analog drive needs an AD9910"),
        ({"dds": {"urukul0_ch4": lab.tone(80)}}, "nothing is wired to 'urukul0_ch4'"),
        ({"dds": {"ttl0_counter": lab.tone(80)}}, "needs an edge counter"),
        ({"dds": {DDS: lab.tone(12_600)}}, "reaches 400 MHz"),
        ({"dds": {DDS: {"frequency": 80e6, "amplitude": 1}}}, "frequency.*unit is missing"),
        ({"dds": {DDS: lab.tone(80, "0.5 V")}}, "amplitude = '0.5 V'"),
        ({"dds": {DDS: lab.tone(80, 1.2)}}, "amplitude = 1.2"),
        ({"dds": {DDS: lab.tone(80, phase_factor=0)}}, "2 for a double pass"),
        ({"dds": {DDS: lab.tone(80, {"datset": "x"})}}, "datset"),
        ({"dds": {DDS: lab.tone(80, {"dataset": ""})}}, "dataset.*1 to 100 printable"),
        ({"wiring": {"sync": "kernel"}}, "replace only cool, pump, entangle, detect"),
        ({"wiring": {"global": "kernel"}}, 'set entangle = "kernel" too'),
        ({"wiring": {"entangle": "kernel"}}, "takes 10664 ns; lengthen platform.settle_time"),
        ({"sensing": {"line_trigger": "50 Hz"}}, 'trigger_input = "ttl0"'),
        ({"keys": {"trigger_input": "ttl5"}}, "'ttl5' is in the wiring too"),
        (
            {"platform": {"preparation": "heralded", "attempt_time": "1 us"}},
            'attempt_time needs your own kernel.*entangle = "kernel"',
        ),
        ({"wiring": {"q0": "kernel"}}, 'set detect = "kernel"'),
        ({"wiring": {"pump": None}}, "no AWG plays the channels pump"),
        ({"wiring": {"sync": None}, "sensing": {"frequency": "1 kHz"}}, "plays the channels sync"),
        ({"wiring": {"q3": None}}, "'q3' is wired to 0 detectors"),
        ({"wiring": {"cooling": "ttl9"}}, "no channel 'cooling'; did you mean 'cool'"),
        ({"keys": {"lanes": 6}}, "power of 2"),
        ({"keys": {"address": "lab:3390"}}, "without a port"),
        ({"keys": {"prot": 1}}, "did you mean 'port'"),
        ({"keys": {"lanes": 4}}, "more than the 4 lanes"),
        (
            {"sensing": {"frequency": "20 kHz", "time": "2 ms"}},
            "underflow.*lower sensing.frequency",
        ),
        ({"platform": {"pulse_shape": "hann"}}, "q0_i changes its level.*square pulses only"),
        ({"platform": {"intermediate_frequency": "5 MHz"}}, "square pulses only"),
        ({"platform": {"grid": "1 ns", "pump_time": "7 ns"}}, "pump has a pulse or gap of 7 ns"),
        (
            {"wiring": {"detect": "kernel"}, "platform": {"delays": {"detect": "1 us"}}},
            "count plays while the lab's own kernel has the timeline",
        ),
    ],
)
def test_a_config_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        dry_run(lab.ions(**changes))


@pytest.mark.parametrize("leader", [0, 1])
def test_no_other_awg_leads_or_follows(leader):
    tables = lab.ions({"cool": None})
    streamer = example("nv-pulsestreamer")["instrument"][0]
    tables["instrument"].append(streamer | {"wiring": {"cool": "d0", "sync": "d1"}})
    tables["instrument"][leader]["leader"] = True
    with pytest.raises(InputError, match=r"'kasli' pauses between shots.*cannot keep step"):
        dry_run(tables)


def prepare(*pieces, **keys):
    """Lower one shot of (ns, levels) on nine TTL outputs t0, t1, … and two DDS channels."""
    wiring = {f"t{n}": f"ttl{n}" for n in range(9)}
    wiring |= {f"q{n}_{axis}": f"dds{n}" for n in range(2) for axis in "iq"}
    dds = {f"dds{n}": lab.tone(80) for n in range(2)}
    driver = Artiq(InstrumentConfig(name="x", driver="artiq", wiring=wiring, dds=dds, **keys))
    slices = [ConstantPT(ns, dict.fromkeys(wiring, 0) | on) for ns, on in [*pieces, (9000, {})]]
    driver.prepare([SequencePT(*slices).create_program()])
    return driver.tables[0]


def test_eight_edges_fit_into_a_cycle_and_nine_do_not():
    eight = {f"t{n}": 1 for n in range(8)}
    assert len(prepare((16, eight), (8, {}), (100, {"t8": 1}))) == 2 + 18
    with pytest.raises(InputError, match="at 7 ns of a shot need more than the 8 lanes"):
        prepare((7, eight), (100, eight | {"t8": 1}))
    assert prepare((7, eight), (100, eight | {"t8": 1}), lanes=16)


def test_a_gap_of_one_cycle_is_the_shortest():
    assert prepare((100, {"t0": 1}), (8, {}), (100, {"t0": 1}))
    with pytest.raises(InputError, match="t0 has a pulse or gap of 7 ns"):
        prepare((100, {"t0": 1}), (7, {}), (100, {"t0": 1}))


def test_a_phase_change_needs_a_pause_and_the_bus():
    x, y = {"q0_i": 1}, {"q0_q": 1}
    assert prepare((8000, x), (8, {}), (8000, x))  # the same phase needs no write
    assert prepare((8000, x), (400, {}), (8000, y))
    with pytest.raises(InputError, match="q0_i lacks 1 ns for the phase change"):
        prepare((8000, x), (399, {}), (8000, y))
    x, y = x | {"q1_i": 1}, y | {"q1_i": -1}
    assert prepare((8000, x), (400 + 2664, {}), (8000, y))
    with pytest.raises(InputError, match="q1_i lacks 1 ns for the phase change"):
        prepare((8000, x), (399 + 2664, {}), (8000, y))


def test_a_write_that_can_wait_does_not_take_the_turn_of_one_that_cannot():
    early, late = {"q1_i": 1}, {"q1_q": 1}
    shot = (800, early), (8000, {"q0_i": 1}), (400, {}), (8, {"q0_q": 1}), (800, late | {"q0_q": 1})
    assert prepare(*shot)


def test_levels_that_a_device_cannot_play_are_refused():
    with pytest.raises(InputError, match="t0 has levels other than 0 and 1"):
        prepare((100, {"t0": 0.5}))
    with pytest.raises(InputError, match=r"q0_i reaches 1\.41"):
        prepare((100, {"q0_i": 1, "q0_q": 1}))


def test_a_burst_fits_into_a_lane_and_a_longer_one_would_underflow():
    pulse = [(100, {"t0": 1}), (100, {})]
    begin, *_ = prepare(*pulse * 64)
    # The last of 128 edges is due after 12.7 us, and the CPU takes 1.4 us for each.
    assert begin.time == pytest.approx(12_700 - 128 * 1400 + rtio.SLACK, abs=8)
    with pytest.raises(InputError, match="would underflow"):
        prepare(*pulse * 80)
    assert prepare(*pulse * 80, event_time="0.1 us")

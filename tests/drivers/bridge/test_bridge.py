"""The bridge, on qupulse's own HardwareSetup with its dummy AWG and DAC."""

import _thread
import signal
import threading

import numpy as np
import pytest
from qupulse.hardware.awgs.base import ProgramEntry
from qupulse.hardware.awgs.dummy import DummyAWG
from qupulse.hardware.dacs.dummy import DummyDAC
from qupulse.hardware.setup import HardwareSetup, MarkerChannel, MeasurementMask, PlaybackChannel
from qupulse.program.loop import Loop
from qupulse.utils.types import TimeType

import dfs_pulses
from dfs_drivers.bridge import Bridge
from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated import SimulatedLab
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import InstrumentConfig
from drivers.rig import block, deviation, flat, programs, shot
from support import example, recorded

WIRING = {"q0_i": "I", "q0_q": "Q", "sync": "M1", "cool": "M2", "count": "M3"}


def table(wiring, **options):
    return InstrumentConfig(name="x", driver="qupulse", leader=True, wiring=wiring, **options)


@pytest.fixture
def lab():
    awg, dac = DummyAWG(sample_rate=2e9, num_channels=2, num_markers=3), DummyDAC()
    setup, calls = HardwareSetup(), []
    for n, name in enumerate("IQ"):
        setup.set_channel(name, PlaybackChannel(awg, n))
    for n in range(3):
        setup.set_channel(f"M{n + 1}", MarkerChannel(awg, n))
    setup.set_measurement("PMT", MeasurementMask(dac, "A"))
    bridge = Bridge(
        setup,
        sample_rate=2e9,
        start=lambda: calls.append("start"),
        stop=lambda: calls.append("stop"),
        operations={dac: ["sum"]},
    )
    return bridge, awg, dac, calls


def test_a_block_reaches_the_awg_and_the_dac_in_order(lab):
    bridge, awg, dac, calls = lab
    driver, detector = bridge.awg(table(WIRING)), bridge.detector(table({"q0": "PMT"}))
    shots = [
        Loop(children=[program], measurements=[("q0", 100 + n, 50)])
        for n, program in enumerate(programs(driver.grid, driver.frame, 3))
    ]
    driver.prepare(shots)
    assert "DummyAWG" in driver.connect()
    for order in [1], [2, 0, 2, 1]:
        driver.arm(block(order))
        driver.start()
        driver.wait(block(order))

    program, channels, markers, transformations = awg._programs[awg._armed]
    # This is how qupulse's own AWG drivers sample what they are given.
    rate = TimeType.from_fraction(2, 1)
    entry = ProgramEntry(program, channels, markers, (1, 1), (0, 0), transformations, rate)
    assert sum(len(analog[0]) for analog, _ in entry._waveforms.values()) < 20_000
    steps = [step for played in program for step in played]
    for column, name in enumerate(WIRING):
        values = [np.array(sum(entry._waveforms[x.waveform], ())[column], float) for x in steps]
        assert all(len(x) >= 192 and len(x) % 16 == 0 for x in values)
        assert all(
            x.repetition_count == 1 or np.ptp(y) == 0 for x, y in zip(steps, values, strict=True)
        )
        lengths = [np.full(len(y), x.repetition_count) for x, y in zip(steps, values, strict=True)]
        trace = Trace.from_runs(np.concatenate(lengths), np.concatenate(values), 2)
        assert deviation(trace, [shots[n] for n in order], name, 2) < 1e-7

    starts = np.cumsum([0, *(int(shots[n].duration) for n in order[:-1])])
    begins, lengths = dac._measurement_windows[dac.armed_program]["A"]
    assert (begins.tolist(), set(lengths)) == ((starts + 100 + order).tolist(), {50})
    assert dac._operations[dac.armed_program] == ["sum"]
    assert all("q0" in program.get_measurement_windows() for program in shots)
    dac.measured_data.append({"A": np.array([3.0, 0.0, 9.0, 1.0])})
    assert detector.read(block(order))["q0"].tolist() == [3, 0, 9, 1]
    driver.safe()
    assert (calls, awg._armed) == (["start", "start", "stop"], None)


def test_refusals(lab):
    bridge, awg, dac, _ = lab
    with pytest.raises(InputError, match=r"wiring\.sync = 'M9': not in the setup"):
        bridge.awg(table({"sync": "M9"}))
    with pytest.raises(InputError, match="wired there too"):
        bridge.awg(table({"sync": "M1", "cool": "M1"}))
    with pytest.raises(InputError, match="unknown key 'address'"):
        bridge.awg(table(WIRING, address="x"))
    with pytest.raises(InputError, match="this is a marker"):
        bridge.awg(table({"q0_i": "M1"})).prepare([shot(flat(800, q0_i=0.5))])
    awg._sample_rate = 1e9
    with pytest.raises(InstrumentError, match=r"runs at 1e\+09 Hz"):
        bridge.awg(table(WIRING)).connect()
    dac.measured_data.append({"A": np.array([0.31])})
    with pytest.raises(InstrumentError, match="one whole number"):
        bridge.detector(table({"q0": "PMT"})).read(block([0]))


def bridged(**changes):
    """A config and its drivers, on a HardwareSetup that plays into the simulated lab."""
    tables = example("nv-pulsestreamer", **changes)
    tables["platform"]["herald_probability"] = 1.0
    platform = dfs_pulses.load_config(tables).platform
    awg, dac, setup = DummyAWG(1e9, num_markers=10), DummyDAC(), HardwareSetup()
    for n, name in enumerate(platform.channels):
        setup.set_channel(name.upper(), MarkerChannel(awg, n))
    for name in platform.measurements:
        setup.set_measurement(name.upper(), MeasurementMask(dac, name))
    tables["instrument"] = [
        {"name": kind, "driver": kind, "wiring": {name: name.upper() for name in names}}
        for kind, names in (("awgs", platform.channels), ("dacs", platform.measurements))
    ]
    lab, known, played = SimulatedLab(dfs_pulses.load_config(tables)), {}, []

    def index(steps):
        if (key := tuple((id(x.waveform), x.repetition_count) for x in steps)) not in known:
            times = [np.arange(float(x.waveform.duration)) for x in steps]
            lengths = np.repeat([x.repetition_count for x in steps], list(map(len, times)))
            traces = {}
            for name in platform.channels:
                pairs = zip(steps, times, strict=True)
                levels = [x.waveform.get_sampled(name.upper(), t) for x, t in pairs]
                traces[name] = Trace.from_runs(lengths, np.concatenate(levels))
            known[key] = lab.add(traces)
        return known[key]

    def start():
        order = np.array([index(steps) for steps in awg._programs[awg._armed][0]])
        dac.measured_data.append(lab.play(order, sum(played), 1))
        played.append(len(order))

    bridge = Bridge(setup, sample_rate=1e9, start=start, stop=list, finished=lambda: True)
    return tables, {"awgs": bridge.awg, "dacs": bridge.detector}, awg


@pytest.mark.parametrize(
    "changes",
    [
        {"sensing": {"chop": True}},
        {"sensing": {"frequency": "200 kHz"}},
        {"platform": {"detectors": [[0, 1]]}},
    ],
)
def test_an_option_gives_the_shots_of_its_dry_run(changes):
    tables, drivers, _ = bridged(**changes)
    for dry_run in False, True:
        dfs_pulses.run(
            tables, shots=100, seed=1, out=f"{dry_run}.dfs", drivers=drivers, dry_run=dry_run
        )
    assert np.array_equal(recorded("False.dfs")[1], recorded("True.dfs")[1])


@pytest.mark.slow
def test_a_campaign_through_a_hardware_setup_recovers_its_truth(tmp_path):
    tables, drivers, awg = bridged()
    result = dfs_pulses.run(tables, shots=4000, seed=1, out=tmp_path / "x.dfs", drivers=drivers)
    assert abs(result.estimate["gradient"] - 8) < 4.5 * result.std["gradient"] < 6
    assert awg._armed is None


@pytest.mark.usefixtures("no_pauses")
def test_an_upload_that_outlasts_ctrl_c_does_not_go_on_to_arm(caplog):
    tables, drivers, awg = bridged(run={"timeout": "0.1 s"})
    upload, armed, released, threads = awg.upload, [], threading.Event(), []

    def slow_upload(*arguments, **keywords):
        threads.append(threading.current_thread())
        _thread.interrupt_main()
        released.wait()
        upload(*arguments, **keywords)

    awg.upload, awg.arm = slow_upload, armed.append
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a test runner may ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            dfs_pulses.run(tables, shots=4, drivers=drivers)
    finally:
        released.set()
        signal.signal(signal.SIGINT, usual)
    threads[0].join()
    assert set(armed) == {None}
    assert "the driver of 'awgs' hangs" in caplog.text


def test_a_line_trigger_is_refused_with_the_reason():
    tables, drivers, _ = bridged(sensing={"line_trigger": "50 Hz"})
    with pytest.raises(InputError, match="a qupulse program cannot wait for a trigger"):
        dfs_pulses.run(tables, shots=4, drivers=drivers)


def test_outputs_stay_off_though_disarming_switches_them_on_or_fails(lab):
    bridge, awg, _, calls = lab
    driver = bridge.awg(table(WIRING))
    awg.arm = lambda name: calls.append("outputs on")
    driver.safe()
    assert calls == ["outputs on", "stop"]
    awg.arm = lambda name: 1 / 0
    with pytest.raises(InstrumentError, match="division by zero"):
        driver.safe()
    assert calls[2:] == ["stop"]


def test_an_upload_that_fails_in_silence_does_not_arm_the_last_block(lab):
    bridge, awg, _, _ = lab
    driver = bridge.awg(table(WIRING))
    driver.prepare(programs(driver.grid, driver.frame, 2))
    driver.arm(block([0]))
    awg.upload, awg._armed = lambda *_, **__: None, None
    with pytest.raises(InstrumentError, match="did not take the block"):
        driver.arm(block([1]))
    assert awg._armed is None


def test_a_block_keeps_to_the_steps_and_repeats_that_the_lab_states(lab):
    _, awg, _, _ = lab
    setup = HardwareSetup()
    setup.set_channel("M1", MarkerChannel(awg, 0))

    def driver(**limits):
        bridge = Bridge(setup, sample_rate=2e9, start=list, stop=list, **limits)
        return bridge.awg(table({"sync": "M1"}))

    shots = [shot(flat(40, sync=1), flat(96_056))]  # one waveform, and 1000 repeats of another
    limited = driver(max_steps=100, max_repeats=300)
    assert limited.prepare(shots) == 20
    limited.arm(block([0]))
    assert [x.repetition_count for x in awg._programs[awg._armed][0][0]] == [1, 300, 300, 300, 100]
    with pytest.raises(InputError, match="needs 5 sequence steps, and 4 fit"):
        driver(max_steps=4, max_repeats=300).prepare(shots)
    with pytest.raises(InputError, match="max_repeats = 0"):
        driver(max_repeats=0)

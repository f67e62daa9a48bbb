"""The experiment, judged by ARTIQ 8's compiler, drivers, lane distributor and artiq_run."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.artiq import rtio
from dfs_drivers.artiq.driver import Artiq
from dfs_drivers.emulators.base import listen, with_options
from dfs_pulses import InputError, InstrumentError
from dfs_pulses.instruments import Block
from drivers.artiq import crate, lab
from support import ROOT, recorded

pytest.importorskip("artiq.experiment", reason="ARTIQ is not installed")
# ARTIQ's own modules are not written for a test run that turns warnings into errors.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")

LABS = [lab.ions, lab.five_ions, lab.nv_centres, lab.with_tagger, lab.lock_in, lab.one_detector]
MANUAL = (ROOT / "docs/artiq.md").read_text("utf-8")
OWN_KERNELS, OWN_GATE, OWN_LINK = (x.split("```")[0] for x in MANUAL.split("```py\n")[1:])
DATASETS = {"carrier": 213e6, "strength": 0.25, "detuning": 14e6}


@contextmanager
def experiment(tables, own=None, db=None, **core):
    """The experiment that `compile` writes, on a stand-in core, and a driver connected to it."""
    from artiq.frontend.artiq_run import DummyScheduler
    from artiq.master.databases import DeviceDB
    from artiq.master.worker_db import DeviceManager
    from artiq.tools import file_import, get_experiment

    dfs_pulses.compile_programs(tables, ".", shots=1)
    Path("device_db.py").write_text(f"device_db = {crate.device_db(**core) | (db or {})!r}")
    Path("own.py").write_text(own or "import kasli\nclass Plain(kasli.DfsPulses): pass")
    sys.modules.pop("kasli", None)
    module = file_import(str(Path("own.py").resolve()))
    made = sys.modules.pop("kasli")
    devices = DeviceManager(DeviceDB("device_db.py"), {"scheduler": DummyScheduler()})
    datasets = SimpleNamespace(get=lambda key, archive: DATASETS[key])
    player = made._CoreDevice(get_experiment(module)((devices, datasets, None, {})))
    player.run_errand()

    def serve(connection):
        session = made.Session(connection, made.NAMES, player)
        while session.step():
            pass

    with listen("127.0.0.1", 0, serve) as port:
        config = dfs_pulses.load_config(tables)
        driver = Artiq(with_options(config.instruments[0], port=port))
        programs = dfs_pulses.plan(config).programs()
        driver.configure(config)
        driver.prepare(programs)
        try:
            driver.connect()
            driver.upload()
            yield SimpleNamespace(driver=driver, programs=programs, core=player.core, db=devices)
        finally:
            driver.close()


def play(driver, order):
    block = Block(np.array(order), 0.0, timeout=60)
    driver.arm(block)
    driver.start()
    driver.wait(block)
    return driver.read(block)


def pulses_on(events, channel):
    """(rise, fall) of a TTL output or of a counter's gate, whose lowest bit is the level."""
    edges, level = [], 0
    for time, data in sorted((time, data) for time, at, _, data in events if at == channel):
        if data & 1 != level:
            edges, level = [*edges, time], data & 1
    assert level == 0
    return list(zip(edges[::2], edges[1::2], strict=True))


def tones_on(events, dds):
    """(update's time, ftw, amplitude word, phase word), as an AD9910 reads its SPI bus.

    The data sheet: a transfer starts with the register's address, profile 7 is 0x15, and bit 13
    of register 0 clears the phase accumulator at the update.
    """
    registers, words, found, config = {}, [], [], 0
    for time, channel, address, data in sorted(events):
        if channel == dds.bus.channel and address == 1:
            config = data
        elif channel == dds.bus.channel and config >> 24 == dds.chip_select:
            words.append(data)
            if config & 2:  # the transfer's end
                registers[words[0] >> 24], words = words[1:], []
        elif channel == dds.cpld.io_update.channel and data and 0x15 in registers:
            high, ftw = registers.pop(0x15)
            assert registers[0][0] >> 13 & 1
            found.append((time, ftw, high >> 16, high & 0xFFFF))
    return found


def lanes_of(times):
    """What ARTIQ's gateware makes of these events: each one's lane, or None if it is dropped."""
    pytest.importorskip("migen")
    gateware = pytest.importorskip("artiq.gateware.test.rtio.test_sed_lane_distributor")
    shift = 80 - min(times) // 8 * 8  # its test has timestamps of 32 bits, and none at 0
    written, answers = gateware.simulate([(1, time + shift) for time in times], wait=False)
    lanes = iter(lane for lane, *_ in written)
    return [next(lanes) if status == "ok" else None for status, _ in answers]


@pytest.mark.parametrize("target", ["rv32g", "cortexa9"])
@pytest.mark.parametrize(
    "make", [lab.nv_centres, lab.with_tagger, lab.own_kernels, lab.everything, lab.repeated]
)
@pytest.mark.slow
def test_the_compiler_accepts_it(make, target):
    own = {lab.own_kernels: OWN_KERNELS, lab.everything: OWN_GATE, lab.repeated: OWN_LINK}.get(make)
    with experiment(make(), own, target=target, compiles=True) as found:
        machine = {"rv32g": 243, "cortexa9": 40}[target]  # the ELF numbers of RISC-V and ARM
        assert [(x[:4], x[18]) for x in found.core.binaries] == [(b"\x7fELF", machine)] * 3


@pytest.mark.parametrize("make", LABS)
def test_the_timeline_is_the_schedule_edge_for_edge(make):
    with experiment(make()) as found:
        settings = len(found.programs)
        order = [*np.random.default_rng(1).permutation(settings), 0, 0]
        counts, events, wired = play(found.driver, order), found.core.events, found.driver.devices
        device = found.db.get
    lines = {device(name).channel: [channel] for channel, name in wired.ttl.items()}
    lines |= {device(x.name).sw.channel: [x.x, x.y][: 1 + bool(x.y)] for x in wired.dds}
    for name, counter in wired.counters.items():
        lines[device(counter).channel] = ["herald" if name == "herald" else "count"]
        gates = range(len(order))
        assert counts[name].tolist() == [crate.count_of(device(counter).channel, n) for n in gates]
    assert {channel for _, channel, *_ in events} <= {*lines, *crate.BUSES, *crate.UPDATES}

    # Only each shot's start is taken from the timeline: by its last line, the gate.
    gate = next(channel for channel, names in lines.items() if names == ["count"])
    programs = [found.programs[n] for n in order]
    rises = [rise for rise, _ in pulses_on(events, gate)]
    starts = [t - lab.scheduled(x, ["count"])[0][0] for t, x in zip(rises, programs, strict=True)]
    gaps = np.diff(starts) - [int(program.duration) for program in programs[:-1]]
    assert 125_000 <= gaps.min() <= gaps.max() <= found.driver.shot_gap * 1e9 + 16
    wanted = {
        channel: [
            (start + rise, start + fall, level)
            for start, program in zip(starts, programs, strict=True)
            for rise, fall, level in lab.scheduled(program, names)
        ]
        for channel, names in lines.items()
    }
    for channel, pulses in wanted.items():
        assert pulses_on(events, channel) == [pulse[:2] for pulse in pulses]
    for dds in wired.dds:
        check_tones(tones_on(events, device(dds.name)), wanted[device(dds.name).sw.channel], dds)


def check_tones(tones, pulses, dds):
    """Each pulse has its level, against one oscillator that runs on through all shots."""
    offsets = []
    for rise, fall, level in pulses:
        assert not [time for time, *_ in tones if rise - 200 < time < fall + 200]
        update, ftw, amplitude, phase = max(tone for tone in tones if tone[0] < rise)
        assert ftw * 1e9 / 2**32 == pytest.approx(dds.tone.frequency, abs=0.24)
        assert amplitude == pytest.approx(abs(level) * dds.tone.amplitude * 16_383, abs=1)
        turns = phase / 2**16 - update * ftw % 2**32 / 2**32  # at the time 0
        offsets.append(np.exp(2j * np.pi * turns * dds.tone.phase_factor) * abs(level) / level)
    assert np.abs(np.array(offsets) - offsets[0]).max() < 4e-4  # a step of the word is 1e-4 rad


@pytest.mark.slow
@pytest.mark.parametrize("make", [*LABS, lab.on_mains])
def test_the_lane_distributor_takes_every_event(make):
    with experiment(make()) as found:
        del found.core.events[:]
        play(found.driver, [1, len(found.programs) - 1])
    events = found.core.events
    assert None not in lanes_of([time for time, *_ in events])
    assert len({(time // 8, channel) for time, channel, *_ in events}) == len(events) > 50


def test_we_assign_lanes_as_the_gateware_does():
    rng, refused = np.random.default_rng(2), []
    for spread in [20, 60, 200, 1000] * 3:
        times = (np.arange(24) * 6 + rng.integers(spread, size=24)).tolist()
        theirs = lanes_of(times)
        refused.append(None in theirs)
        good = theirs.index(None) if refused[-1] else len(times)
        assert rtio.assign_lanes(times[:good], 8) == theirs[:good]
        if refused[-1]:
            with pytest.raises(InputError, match="lanes"):
                rtio.assign_lanes(times[: good + 1], 8)
    assert 3 <= sum(refused) <= 9


def test_we_know_the_events_of_a_dds_write():
    from artiq.coredevice.ad9910 import PHASE_MODE_TRACKING

    with experiment(lab.ions()) as found:
        core = found.core
        core.events, core.now, core.clock = [], 10**6, 0
        found.db.get("urukul0_ch0").set_mu(1, 2, 3, PHASE_MODE_TRACKING)
    assert tuple(time - 10**6 for time, *_ in core.events) == rtio.TONE_EVENTS
    assert pulses_on(core.events, crate.UPDATES[0])[0][0] - 10**6 == rtio.TONE_UPDATE
    assert core.now - 10**6 == rtio.TONE_LENGTH


def test_the_manuals_own_kernels_cool_detect_and_count():
    with experiment(lab.own_kernels(), OWN_KERNELS) as found:
        counts, events = play(found.driver, [0, 1, 2]), found.core.events
        program = found.programs[0]
    for n in range(4):
        assert counts[f"q{n}"].tolist() == [crate.count_of(crate.COUNTERS[n], x) for x in range(3)]
    pumps, gates = pulses_on(events, 6), pulses_on(events, 7)
    assert len(pumps) == len(gates) == 3
    # The DDS channels are written after the lab's cooling, which may have used them.
    updates = [tone[0] for tone in tones_on(events, found.db.get("urukul0_ch2"))]
    assert all(a[1] < t < b[0] for a, t, b in zip(pumps, updates, gates, strict=True))
    gate, light = (lab.scheduled(program, [name])[0][0] for name in ("entangle", "detect"))
    assert pulses_on(events, 8)[0][0] - gates[0][0] == light - gate
    assert [data for _, channel, _, data in events if channel == 5][-1] == 1  # `rest` cools


def test_with_sync_the_cooling_kernel_keeps_the_schedule_or_fails():
    def tables(cooling):
        return lab.own_kernels("ttl4", platform={"cooling_time": cooling})

    with experiment(tables("4.5 ms"), OWN_KERNELS) as found:
        play(found.driver, [0, 0])
    syncs, gates = (np.array(pulses_on(found.core.events, n))[:, 0] for n in (4, 7))
    assert set(gates - syncs) == {lab.scheduled(found.programs[0], ["entangle"])[0][0]}
    with experiment(tables("3.9 ms"), OWN_KERNELS) as found:
        with pytest.raises(InstrumentError, match=r"too long; lengthen cooling_time.*1106\d\d"):
            play(found.driver, [0])
        assert [levels(found.core.events)[n] for n in (4, 5, 6)] == [0, 1, 0]  # as `rest` sets


def test_with_a_line_trigger_every_setting_starts_at_one_phase_of_the_mains():
    with experiment(lab.on_mains()) as found:
        order = np.random.default_rng(3).permutation(len(found.programs))[:12]
        play(found.driver, order)
        events = found.core.events
        starts = np.array(pulses_on(events, 4))[:, 0]
        assert np.diff(starts).tolist() == [crate.PERIOD] * 11
        assert 175_000 < (starts[0] - crate.FIRST_EDGE) % crate.PERIOD < 200_000
        found.core.mains = False
        with pytest.raises(InstrumentError, match="the line trigger did not come"):
            play(found.driver, [0])
        assert not any(levels(events).values())


def test_the_manuals_gate_takes_its_place_and_its_phase_from_our_oscillators():
    with experiment(lab.everything(), OWN_GATE) as found:
        found.core.locked = iter([0, 1, 0, 0, 0, 1]).__next__  # the mains' input is sampled too
        counts, events = play(found.driver, [0, 1, 2]), found.core.events
        device, programs = found.db.get, found.programs[:3]
    assert counts["valid"].tolist() == [1, 0, 1]
    starts = [
        rise - lab.scheduled(program, ["pump"])[0][0]
        for (rise, _), program in zip(pulses_on(events, 6), programs, strict=True)
    ]

    def wanted(channels):
        pulses = zip(starts, (lab.scheduled(x, channels) for x in programs), strict=True)
        return [(start + a, start + b, level) for start, each in pulses for a, b, level in each]

    for beam in 21, 23, 25, 27:
        assert [x[1] for x in pulses_on(events, beam)] == [x[1] for x in wanted(["entangle"])]
    first, *others = found.driver.devices.dds
    tuned = first.tone.model_copy(update={"frequency": 213e6, "amplitude": 0.25})
    for dds in replace(first, tone=tuned), *others:
        assert pulses_on(events, device(dds.name).sw.channel) == [
            x[:2] for x in wanted([dds.x, dds.y])
        ]
        check_tones(tones_on(events, device(dds.name)), wanted([dds.x, dds.y]), dds)
    red = SimpleNamespace(tone=SimpleNamespace(frequency=199e6, amplitude=0.4, phase_factor=1))
    beams = [(rise + 6000, fall, 1) for rise, fall in pulses_on(events, 21)]
    check_tones(tones_on(events, device("urukul1_ch0")), beams, red)


def test_the_manuals_link_tries_until_it_succeeds_and_the_flips_follow_it():
    with experiment(lab.repeated(), OWN_LINK) as found:
        counts, events = play(found.driver, [0, 0, 0]), found.core.events
        program = found.programs[0]
    assert counts["valid"].tolist() == [1, 1, 1]
    attempts = pulses_on(events, crate.COUNTERS[7])
    good = [x[1] for n, x in enumerate(attempts) if crate.count_of(crate.COUNTERS[7], n) == 2]
    assert len(good) == 3 < len(attempts) / 10
    gate, light = lab.scheduled(program, ["entangle"])[0][1], lab.scheduled(program, ["detect"])
    late = np.array(pulses_on(events, 8))[:, 0] - good - 120_000 - (light[0][0] - gate)
    assert -2 <= late.min() <= late.max() < 8


def test_a_switch_that_the_urukuls_register_holds_on_is_cleared():
    card = crate.device_db()["urukul0_cpld"]
    card["arguments"]["rf_sw"] = 0b0110
    with experiment(lab.ions(), db={"urukul0_cpld": card}) as found:
        *_, last = (x for _, at, _, x in found.core.events if at == crate.BUSES[0])
    assert last >> 8 & 0xF == 0  # the switches are the register's lowest bits


def test_it_refuses_a_dds_clock_on_which_tracking_fails():
    dds = crate.device_db()["urukul0_ch1"]
    dds["arguments"] |= {"pll_n": 30}
    with (
        pytest.raises(ValueError, match=r"937\.5 MHz"),
        experiment(lab.ions(), db={"urukul0_ch1": dds}),
    ):
        pass


def levels(events):
    """The last level of each TTL output and RF switch."""
    return {x: data for _, x, _, data in sorted(events) if x in (*crate.TTLS, *crate.SWITCHES)}


@pytest.mark.parametrize("events_before", [17 + 7, 17 + 67, 17 + 75, 17 + 300])
def test_an_underflow_fails_the_block_and_leaves_all_off(events_before):
    with experiment(lab.ions()) as found:
        core = found.core
        del core.events[:]
        core.stall_after = events_before
        with pytest.raises(InstrumentError, match="RTIOUnderflow"):
            play(found.driver, [0, 1, 2, 3])
        assert list(levels(core.events).values()) == [0] * 9
        bus_reset = 1 << 20 + 8  # IO_RST, in the word that goes to the Urukul's CPLD
        assert [x for _, at, _, x in core.events[-24:] if at == crate.BUSES[0] and x & bus_reset]
        assert len(play(found.driver, [0, 1])["q0"]) == 2


def test_an_event_that_the_core_device_only_logs_fails_the_block():
    with experiment(lab.ions()) as found:
        found.core.lose_after = len(found.core.events)
        with pytest.raises(InstrumentError, match="events were lost: collision"):
            play(found.driver, [0, 1])
        assert len(play(found.driver, [0, 1])["q0"]) == 2


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        ({"pump": "shutter"}, "'ttl5' and 'shutter' are one device"),
        ({"pump": "urukul0_sw1"}, "'urukul0_sw1' and 'urukul0_ch1' are one device"),
        ({"pump": "urukul1_ch0"}, "class TTLOut, but the device database has AD9910"),
        ({"q0": "ttl20"}, "class EdgeCounter, but the device database has TTLInOut"),
        ({"pump": "'\"\\\n{}é"}, "Failed to get description of device"),
    ],
)
def test_it_refuses_devices_that_do_not_fit(wiring, message):
    with pytest.raises(Exception, match=message), experiment(lab.ions(wiring)):
        pass


@contextmanager
def artiq_run(tables):
    """The real artiq_run, in a process of its own in which dfs-pulses cannot be imported."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        tables["instrument"][0]["port"] = free.getsockname()[1]
    dfs_pulses.compile_programs(tables, ".", shots=1)
    db = crate.device_db(compiles=True, record="events.json")
    Path("device_db.py").write_text(f"device_db = {db!r}")
    code = (
        "import sys; sys.modules.update(dfs_pulses=None, dfs_drivers=None, qupulse=None); "
        "from artiq.frontend.artiq_run import main; main()"
    )
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    with subprocess.Popen(
        [sys.executable, "-c", code, "kasli.py"],
        env=os.environ | {"PYTHONPATH": paths},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
            print(process.stdout.read())  # shown if the test fails


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_under_artiq_run_it_serves_a_campaign_and_survives_a_dropped_link():
    tables = lab.ions(run={"block_shots": 20})
    with artiq_run(tables) as process:
        assert "can connect to 127.0.0.1" in process.stdout.readline()
        assert dfs_pulses.check(tables)["kasli"].startswith("M-Labs,ARTIQ,8.")
        assert not dfs_pulses.run(tables, shots=50, seed=1, out="x.dfs").incidents
        wanted = [[crate.count_of(channel, n) for channel in crate.COUNTERS[:4]] for n in range(50)]
        assert recorded("x.dfs")[1].tolist() == wanted

        driver, _ = lab.prepared(tables)
        for ending in driver.close, lambda: process.send_signal(signal.SIGTERM):
            driver.connect()
            driver.upload()
            driver.arm(Block(np.zeros(10_000, int), 100.0))
            driver.start()
            with pytest.raises(InstrumentError, match="did not reply"):
                driver.wait(Block(np.zeros(1, int), 0.0, timeout=0.3))
            ending()
        assert process.wait(30) == 0
        driver.close()
    events = json.loads(Path("events.json").read_text())
    assert 50 + 2 <= len(pulses_on(events, crate.COUNTERS[0])) < 5000  # both blocks ended early
    assert list(levels(events).values()) == [0] * 9


def test_it_does_not_start_without_the_kernels_that_the_wiring_names():
    with artiq_run(lab.own_kernels()) as process:
        assert "needs your own kernel `cool`" in process.stdout.read()

"""Whole campaigns through the real drivers and the emulators, with and without faults."""

import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.emulators import emulate
from dfs_drivers.keysight.driver import Keysight53230A
from dfs_drivers.swabian.pulse_streamer import PulseStreamer
from dfs_drivers.tektronix.driver import TektronixAwg
from dfs_pulses import InputError, InstrumentError
from dfs_pulses.cli.terminal import progress_bar
from dfs_pulses.instruments.rack import Rack
from drivers.rig import assert_as_simulated
from support import ROOT, example, recorded

EXAMPLES = ["two-nodes", "nv-pulsestreamer", "ion-hdawg"]


def in_small_blocks(name, **run):
    return example(name) | {"run": {"block_shots": 6} | run}


def impatient(name, victim):
    tables = in_small_blocks(name, block_shots=3, retries=9, timeout="5 s")
    for table in tables["instrument"]:
        if table["name"] == victim and table["driver"] not in ("hdawg", "time-tagger"):
            table["timeout"] = "0.15 s"
    return tables


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_campaign_recovers_its_truth_and_repeats_the_dry_run(name, tmp_path):
    config, shots = dfs_pulses.load_config(example(name)), 10_000 if "nv" in name else 1500
    with emulate(config, seed=5) as bench:
        result = dfs_pulses.run(
            config, shots=shots, seed=5, out=tmp_path / "real.dfs", drivers=bench.drivers
        )
        assert bench.live == []
    assert not result.incidents
    for signal_, truth in zip(config.names, config.simulation.truth, strict=True):
        assert abs(result.estimate[signal_] - truth) < 4.5 * result.std[signal_]
        assert 3 * result.std[signal_] < abs(truth)
    assert_as_simulated(result, seed=5)


@pytest.mark.parametrize(
    ("name", "victim"),
    [
        ("two-nodes", "awg-a"),
        ("two-nodes", "awg-b"),
        ("nv-pulsestreamer", "streamer"),
        ("nv-pulsestreamer", "counter-q1"),
        ("ion-hdawg", "awg"),
        ("ion-hdawg", "tagger"),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("no_pauses")
def test_no_fault_at_any_stage_loses_doubles_or_misaligns_a_shot(
    name, victim, tmp_path, monkeypatch
):
    # The error queue of an instrument that is silent adds nothing here.
    monkeypatch.setattr("dfs_drivers.common.scpi._ERROR_SECONDS", 0.01)
    config, played = impatient(name, victim), []
    with emulate(config) as bench:
        in_lab, in_rack, emulator = bench._lab.play, Rack.play, bench._emulators[victim]
        cases = [(fault, stage) for fault, stages in emulator.stages.items() for stage in stages]

        def watch(pulses, *arguments):
            outcomes = in_lab(pulses, *arguments)
            played.append((pulses, np.column_stack(list(outcomes.values()))))
            return outcomes

        def sabotage(rack, order, first_shot, *more, **options):
            fault, stage = cases[first_shot // 3]
            bench.inject(victim, fault, stage)
            rack._uploaded &= stage != "upload"
            return in_rack(rack, order, first_shot, *more, **options)

        monkeypatch.setattr(bench._lab, "play", watch)
        monkeypatch.setattr(Rack, "play", sabotage)
        shots = 3 * len(cases)
        result = dfs_pulses.run(
            config, shots=shots, seed=1, out=tmp_path / "x.dfs", drivers=bench.drivers
        )
        assert [fault.times for fault in emulator.faults] == [0] * len(cases)
        assert bench.live == []
    assert len(result.incidents) >= len(cases) >= 14

    # The file must hold whole blocks that the lab played, each once, with the pulses it saw.
    settings, readings, _, _ = recorded(tmp_path / "x.dfs")
    at, seen = 0, {}
    for pulses, outcomes in played:
        if np.array_equal(readings[at : at + len(outcomes)], outcomes):
            for setting, number in zip(settings[at:], pulses, strict=False):
                assert seen.setdefault(setting, number) == number
            at += len(outcomes)
    assert at == len(settings) == result.shots == shots
    assert len(set(seen.values())) >= 4


def test_nothing_listens_before_its_source_is_armed(monkeypatch):
    config, armed = example("two-nodes"), []
    for driver in TektronixAwg, Keysight53230A:

        def arm(self, block, arm=driver.arm):
            arm(self, block)
            armed.append(getattr(self, "_leader", None))

        monkeypatch.setattr(driver, "arm", arm)
    with emulate(config) as bench:
        dfs_pulses.run(config, shots=5, drivers=bench.drivers)
    assert armed == [True, False] + [None] * 5


@pytest.mark.slow
def test_replays_are_bounded_and_the_campaign_can_be_resumed(tmp_path):
    config, out = in_small_blocks("nv-pulsestreamer", retries=1), tmp_path / "x.dfs"
    with emulate(config) as bench:
        bench.inject("counter-q0", "extra", "middle", after=2, times=2)
        with pytest.raises(InstrumentError, match="shot 12 failed 2 times: q0 has 7 readings"):
            dfs_pulses.run(config, shots=30, seed=1, out=out, drivers=bench.drivers)
        assert bench.live == []
        assert dfs_pulses.resume(out, drivers=bench.drivers).shots == 30
        bench.inject("counter-q0", "missed", "last", after=2)
        live = dfs_pulses.resume(out, shots=60, drivers=bench.drivers, progress=lambda *_: None)
    assert len(live.incidents) == 3
    assert live.incidents == dfs_pulses.analyze(out).incidents


def test_the_progress_bar_tells_of_new_incidents_only(capsys):
    config = in_small_blocks("nv-pulsestreamer")
    with emulate(config) as bench:
        bench.inject("counter-q0", "missed", "first")
        with progress_bar(set()) as progress:
            dfs_pulses.run(config, shots=6, out="x.dfs", drivers=bench.drivers, progress=progress)
        assert capsys.readouterr().err.count("from shot 0: q0 has 5 readings") == 1
        with progress_bar(set()) as progress:
            dfs_pulses.resume("x.dfs", shots=12, drivers=bench.drivers, progress=progress)
        assert "5 readings" not in capsys.readouterr().err


def test_an_awg_that_is_gone_is_reported_and_the_others_are_made_safe(tmp_path):
    config = in_small_blocks("two-nodes", retries=1)
    with emulate(config) as bench:
        lost = bench._emulators["awg-b"]
        bench._listener = lambda outcomes: setattr(lost, "_message", lambda *_: (["?"], None))
        with pytest.raises(InstrumentError) as caught:
            dfs_pulses.run(config, shots=30, out=tmp_path / "x.dfs", drivers=bench.drivers)
        assert bench.live == ["awg-b"]
    assert re.search("'awg-b'.*may still be on", "".join(caught.value.__notes__))


@pytest.mark.slow
@pytest.mark.usefixtures("no_pauses")
def test_an_awg_whose_driver_hangs_is_made_safe_by_another(monkeypatch):
    config, released = in_small_blocks("nv-pulsestreamer", timeout="0.25 s"), threading.Event()
    monkeypatch.setattr(PulseStreamer, "wait", lambda *_: released.wait())

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dfs_pulses.campaign.recorder.Recorder.commit", interrupt)
    with emulate(config) as bench:
        monkeypatch.setattr(PulseStreamer, "start", lambda _: None)  # so that it stays armed
        try:
            with pytest.raises(KeyboardInterrupt) as caught:
                dfs_pulses.run(config, shots=6, drivers=bench.drivers)
            assert bench.live == []
            assert "by hand" not in "".join(caught.value.__notes__)
        finally:
            monkeypatch.setattr(PulseStreamer, "safe", lambda _: None)  # its call is still queued
            released.set()


def test_a_callbacks_own_instrument_error_ends_the_run_and_is_no_incident():
    def progress(*_):
        raise InstrumentError("my thermometer")

    config = in_small_blocks("nv-pulsestreamer")
    with emulate(config) as bench, pytest.raises(InstrumentError, match=r"^my thermometer"):
        dfs_pulses.run(config, shots=30, out="x.dfs", drivers=bench.drivers, progress=progress)
    result = dfs_pulses.analyze("x.dfs")
    assert (result.shots, result.incidents) == (6, ())


def test_a_slow_callback_is_a_pause_between_blocks_and_does_not_stretch_one():
    config, pauses = in_small_blocks("nv-pulsestreamer"), [0.7]

    def progress(*_):
        time.sleep(pauses.pop() if pauses else 0)

    with emulate(config, real_time=True) as bench:
        dfs_pulses.run(config, shots=18, out="x.dfs", drivers=bench.drivers, progress=progress)
    steps = np.diff(dfs_pulses.to_xarray("x.dfs")["time"].values)
    assert steps[11] > steps[6:11].sum()


def test_a_calibration_tells_of_its_incidents():
    config = example("nv-pulsestreamer")
    with emulate(config) as bench:
        bench.inject("counter-q0", "extra", "middle")
        found = dfs_pulses.calibrate(config, shots=100, out="c.json", drivers=bench.drivers)
    assert re.search("1 blocks were played again.*extra gate", found.warnings[-2])


def test_a_first_releases_calibration_holds_for_the_voltage_that_it_was_made_at():
    def with_load(**load):
        tables = example("ion-hdawg")
        tables["instrument"][0].pop("load", None)
        tables["instrument"][0] |= load
        return tables

    with emulate(with_load()) as bench:
        found = dfs_pulses.calibrate(with_load(), shots=16, out="c.json", drivers=bench.drivers)
    (warning,) = dfs_pulses.plan(with_load(), calibration="c.json").warnings
    assert "measured on emulators" in warning
    first = found.model_copy(update={"version": 1, "warnings": ()})
    Path("c.json").write_text(first.model_dump_json())
    assert not dfs_pulses.plan(with_load(load="open"), calibration="c.json").warnings
    (warning,) = dfs_pulses.plan(with_load(), calibration="c.json").warnings
    assert "half of today's voltage" in warning
    with pytest.raises(InputError, match="what changed: instruments"):
        dfs_pulses.compile_programs(with_load(load="50 ohm"), "out", calibration="c.json")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends signals")
def test_ctrl_c_and_sigterm_leave_every_output_safe(tmp_path):
    script = """
import os, signal, sys, dfs_pulses
from dfs_drivers.emulators import emulate
signal.signal(signal.SIGINT, signal.default_int_handler)
for number in signal.SIGINT, signal.SIGTERM:
    def strike(outcomes):
        print(bench.live)
        os.kill(os.getpid(), number)
    with emulate(sys.argv[1], listener=strike) as bench:
        try:
            dfs_pulses.run(sys.argv[1], shots=50, out=f"{number}.dfs", drivers=bench.drivers)
        except BaseException:
            print(bench.live)
"""
    command = [sys.executable, "-c", script, ROOT / "configs/two-nodes.toml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert done.stdout.splitlines() == ["['awg-a', 'awg-b']", "[]"] * 2, done.stderr


def test_check_sets_nothing_and_reports_all_that_is_wrong_at_once():
    config = example("two-nodes")
    with emulate(config) as bench:
        assert len(dfs_pulses.check(config, drivers=bench.drivers)) == 7
        for emulator in bench._emulators.values():
            assert {header for header in emulator.heard if header[-1] != "?"} == {"*CLS"}
        bench._emulators["awg-b"].identity = "TEKTRONIX,AWG5014C,0,0"
        bench._emulators["counter-q3"].identity = "nonsense"
        with pytest.raises(InstrumentError, match=r"(?s)'awg-b'.*AWG5014C.*'counter-q3'"):
            dfs_pulses.check(config, drivers=bench.drivers)


def test_a_dry_run_and_compile_contact_nothing(tmp_path):
    config = example("two-nodes")
    with emulate(config) as bench:
        dfs_pulses.run(
            config, shots=50, out=tmp_path / "x.dfs", dry_run=True, drivers=bench.drivers
        )
        dfs_pulses.compile_programs(config, tmp_path / "out", shots=9, drivers=bench.drivers)
        assert not any(emulator.heard for emulator in bench._emulators.values())
    assert len(list((tmp_path / "out").rglob("*.scpi"))) == 2


def test_a_calibration_from_emulators_says_so_wherever_it_is_used():
    tables = example("ion-hdawg")
    with emulate(tables) as bench:
        dfs_pulses.calibrate(tables, shots=16, out="c.json", drivers=bench.drivers)
    assert "measured on emulators" in " ".join(
        dfs_pulses.plan(tables, calibration="c.json").warnings
    )

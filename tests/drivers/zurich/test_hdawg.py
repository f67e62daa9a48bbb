"""The HDAWG driver, against its emulator and Zurich's compiler and toolkit."""

import inspect
import io
import json
import re
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.zurich import emulator as hdawg
from dfs_drivers.zurich.driver import Hdawg
from dfs_pulses import InputError, InstrumentError
from drivers.rig import (
    SIMPLE,
    block,
    build,
    emulated,
    flat,
    instrument,
    methods,
    play,
    programs,
    shaped,
    shot,
)
from support import ROOT, example


@pytest.mark.parametrize("kind", ["hdawg", "hdawg-2.4"])
@pytest.mark.parametrize("leader", [True, False])
def test_zurichs_compiler_and_schema_accept_the_native_files(kind, leader):
    from zhinst.seqc_compiler import compile_seqc
    from zhinst.toolkit import CommandTable

    driver = Hdawg(instrument(kind, leader=leader))
    driver.prepare(programs(driver.grid, driver.frame, 9))
    rate = driver.options.sample_rate
    schema = (files("zhinst.toolkit") / "resources/ct_schema_hdawg.json").read_text()
    for shots in 1, 2, 9, 44, 500:
        native = driver.native(np.random.default_rng(shots).integers(9, size=shots))
        cores = [int(name[4]) for name in native if name.endswith(".seqc")]
        assert len(cores) >= 2
        for core in cores:
            source = native[f".awg{core}.seqc"].decode()
            _, report = compile_seqc(source, "HDAWG8", "", core, samplerate=rate)
            assert report["messages"] == ""
    for core in cores:
        table = CommandTable(json.loads(schema), active_validation=True)
        table.update(native[f".awg{core}.json"].decode())
        assert len(table.as_dict()["table"]) == native[f".awg{core}.seqc"].count(b"assignWave")


def test_hdawg_waveforms_are_laid_out_as_the_toolkit_does():
    from zhinst.toolkit import Waveforms

    wiring = {"q0_i": "wave1", "q0_q": "wave2", "sync": "mark1", "cool": "mark2"}
    driver = Hdawg(instrument("hdawg", wiring=wiring, amplitude="0.5 V"))
    driver.prepare([shot(flat(8, q0_i=1, sync=1), flat(8, q0_q=-1, cool=1))])
    native = driver.native(np.array([0]))
    first = np.repeat([1.0, 0.0], 16)
    theirs = Waveforms()
    theirs[0] = first, first - 1, np.repeat([0b0001, 0b0100], 16)
    assert np.array_equal(
        np.load(io.BytesIO(native[".awg0.npz"]))["arr_0"], theirs.get_raw_vector(0)
    )
    placeholders = re.compile(r"placeholder\(.*?\)")
    assert placeholders.findall(native[".awg0.seqc"].decode()) == placeholders.findall(
        theirs.get_sequence_snippet()
    )


def test_the_data_server_stand_in_has_only_zurichs_methods():
    from zhinst.core import ziDAQServer

    assert "host: str, port: int, api_level: int" in ziDAQServer.__init__.__doc__
    for name, method in methods(hdawg.DataServer).items():
        ours = inspect.getfullargspec(method).args
        overloads = re.findall(rf"{name}\((self.*?)\) ->", getattr(ziDAQServer, name).__doc__)
        assert ours in [re.findall(r"(\w+): ", text)[: len(ours)] for text in overloads], name


def test_the_toolkit_reads_a_vector_from_the_data_server_stand_in():
    from zhinst.toolkit.nodetree import NodeTree

    path = "/dev0000/awgs/0/commandtable/schema"
    nodes = {path: {"Node": path.upper(), "Type": "ZIVectorData", "Properties": "Read"}}
    with emulated(instrument("hdawg")) as (driver, emulator, _):
        assert NodeTree(driver._daq, preloaded_json=nodes)[path]() == emulator.schema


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


@pytest.mark.parametrize(
    "platform", [{}, {"pulse_shape": "hann", "intermediate_frequency": "50 MHz"}]
)
@pytest.mark.slow
def test_zurichs_compiler_accepts_what_compile_writes(platform, tmp_path):
    from zhinst.seqc_compiler import compile_seqc

    config = example("ion-hdawg")
    config["platform"] |= platform
    dfs_pulses.compile_programs(config, tmp_path / "out", shots=2000)
    sources = sorted((tmp_path / "out").rglob("*.seqc"))
    assert len(sources) == 4
    for core, path in enumerate(sources):
        _, report = compile_seqc(path.read_text(), "HDAWG8", "", core, samplerate=2e9)
        assert (report["messages"], report["wavemem"]["exceedsFpgaMemory"]) == ("", False)


# Zurich states 5 V peak to peak as the most, and 5 is the largest range. The first release set
# what "open" does.
@pytest.mark.parametrize(
    ("load", "amplitude", "size", "sample"),
    [(None, "2.5 V", 5.0, 32767), ("50 ohm", "0.25 V", 0.6, 27306), ("open", "0.5 V", 0.6, 27306)],
)
def test_the_range_is_peak_to_peak_into_50_ohms(load, amplitude, size, sample, caplog):
    config = instrument("hdawg", wiring={"q0_i": "wave1"}, amplitude=amplitude, load=load)
    with emulated(config) as (driver, emulator, streams):
        driver.connect()
        driver.prepare([shot(flat(40, q0_i=1), flat(8000))])
        driver.upload()
        play(driver, [0])
        waves = np.load(io.BytesIO(driver.native(np.array([0]))[".awg0.npz"]))
        assert (emulator.get("sigouts/0/range"), waves["arr_0"].max()) == (size, sample)
        assert streams[0].trace("wave1").values.max() == pytest.approx(float(amplitude[:-2]), 1e-4)
    assert caplog.text.count("puts out twice") == (load is None)


def test_a_pipeliner_that_was_left_on_is_reset_before_a_core_is_touched():
    with emulated(instrument("hdawg")) as (driver, emulator, streams):
        emulator.nodes |= {"awgs/0/pipeliner/mode": 1, "awgs/0/enable": 1}
        driver.safe()
        assert (emulator.errors, emulator.live) == ([], False)
        driver.prepare(SIMPLE)
        driver.upload()
        play(driver, [0])
        assert streams


@pytest.mark.slow
def test_a_compiler_of_another_labone_version_is_not_used():
    script = """
import zhinst.seqc_compiler as compiler
compiler.__version__, compiler.compile_seqc = "24.01.0.1", None
from drivers.rig import SIMPLE, emulated, instrument, play
with emulated(instrument("hdawg")) as (driver, _, streams):
    driver.prepare(SIMPLE)
    driver.upload()
    play(driver, [0])
print(len(streams))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, text=True
    )
    assert done.stdout.split() == ["3"], done.stderr
    assert "not compatible" in done.stderr

"""Our side of each interface, against what the vendor ships. Nothing here opens a device."""

import inspect
import io
import json
import re
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from dfs_drivers.swabian import time_tagger_emulator as time_tagger
from dfs_drivers.swabian.pulse_streamer import STEP
from dfs_drivers.zurich import emulator as hdawg
from dfs_drivers.zurich.driver import Hdawg
from drivers.rig import block, emulated, flat, instrument, play, programs, shot


def methods(cls):
    return {name: x for name, x in vars(cls).items() if callable(x) and not name.startswith("_")}


def tektronix_syntax(series):
    """The syntax lines in tm-devices' docstrings for a series, as (pattern, arguments)."""
    commands = Path(find_spec("tm_devices").origin).parent / "commands"
    index = (commands / f"{series}_commands.py").read_text()
    lines = set()
    for package, module in re.findall(r"^from \.(gen_\w+)\.(\w+) import", index, re.MULTILINE):
        text = (commands / package / f"{module}.py").read_text()
        for syntax in re.findall(r"SCPI Syntax:\s*```(.*?)```", text, re.DOTALL):
            lines |= {line.strip()[2:] for line in syntax.strip().splitlines()}
    for line in lines:
        header, _, arguments = line.partition(" ")
        short = re.sub(r"[a-z]", "", re.sub(r"\[[nm]\]|<[nm]>", "#", header))
        yield short.replace(":NEXT", ""), arguments


# Only its text is read. It is no dependency of ours, because one of its own is under the GPL.
@pytest.mark.skipif(not find_spec("tm_devices"), reason="needs: pip install --no-deps tm-devices")
@pytest.mark.parametrize(("kind", "series"), [("awg5204", "awg5200"), ("awg70002", "awg70kb")])
def test_every_tektronix_command_is_in_tm_devices(kind, series):
    with emulated(instrument(kind, leader=False)) as (driver, emulator, _):
        driver.prepare(programs(driver.grid, driver.frame, 2))
        for _ in range(2):
            driver.upload()
            driver.arm(block([0, 1]))
            emulator.play()
            driver.wait(block([0, 1]))
    syntax = {}
    for header, arguments in tektronix_syntax(series):
        syntax[header] = syntax.get(header, "") + arguments
    assert len(emulator.heard) > 45
    # tm-devices has the syntax of two of them for the AWG5200 only.
    unlisted = {"WLIS:WAV:DATA", "SOUR#:CASS:CLE"} if series == "awg70kb" else set()
    assert emulator.heard.keys() - syntax.keys() == unlisted
    for header in emulator.heard.keys() - unlisted:
        arguments = emulator.heard[header]
        assert bool(arguments) <= bool(syntax[header]), header
        for word in arguments:
            if word.isupper() and "{" in syntax[header]:
                assert word in re.split(r"\W+", re.sub("[a-z]", "", syntax[header])), header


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
    driver = Hdawg(instrument("hdawg", wiring=wiring, amplitude="1 V"))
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


@pytest.mark.filterwarnings("ignore:builtin type .* has no __module__:DeprecationWarning")
def test_the_time_tagger_stand_in_has_only_swabians_methods():
    from Swabian import TimeTagger as vendor

    with emulated(instrument("tagger")) as (_, emulator, _):
        assert all(callable(getattr(vendor, name)) for name in vars(emulator.api))
    pairs = (time_tagger.Tagger, vendor.TimeTagger), (time_tagger.GatedCounter, vendor.GatedCounter)
    for ours, theirs in pairs:
        for name, method in methods(ours).items():
            arguments = dict.fromkeys(inspect.signature(method).parameters)
            inspect.signature(getattr(theirs, name)).bind(**arguments)
    documented = re.findall(r":param (\w+):", vendor.GatedCounter.__init__.__doc__)
    assert list(inspect.signature(time_tagger.GatedCounter).parameters) == documented


def test_pulse_streamer_steps_are_those_of_the_vendors_sequence(capsys):
    from pulsestreamer import Sequence

    theirs = Sequence()
    theirs.setDigital(0, [(8, 1), (40, 0)])
    theirs.setDigital(7, [(24, 0), (16, 1), (8, 0)])
    theirs.setAnalog(1, [(8, 0), (16, -0.4), (24, 0)])
    with emulated(instrument("streamer")) as (driver, emulator, _):
        driver.prepare([shot(flat(8, sync=1), flat(16, q0_q=-0.5), flat(16, count=1), flat(8))])
        driver.upload()
        play(driver, [0])
        assert emulator._steps.tobytes() == theirs.getData(as_ndarray=True).tobytes()
    assert Sequence.pulse_dtype == STEP
    assert capsys.readouterr().out == ""  # the client's chatter would break --json

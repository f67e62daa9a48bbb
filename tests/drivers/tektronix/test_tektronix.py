"""The Tektronix driver, against its emulator and Tektronix's own list of commands."""

import re
import time
from importlib.util import find_spec
from pathlib import Path

import pytest

from dfs_drivers.emulators.base import Fault
from dfs_pulses import InstrumentError
from drivers.rig import SIMPLE, block, busy, emulated, instrument, play, programs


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


def test_an_awg_with_other_limits_is_refused():
    with emulated(instrument("awg5204")) as (driver, emulator, _):
        emulator.model = emulator.model._replace(minimum=4800)
        with pytest.raises(InstrumentError, match="waveforms of 4800 samples"):
            driver.connect()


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


def slowed(command, seconds):
    def run(*arguments):
        time.sleep(seconds)
        return command(*arguments)

    return run


@pytest.mark.parametrize("header", ["SOUR#:CASS:SEQ", "AWGC:RUN:IMM"])
@pytest.mark.usefixtures("no_pauses")
def test_a_long_sequence_may_take_longer_to_load_than_one_reply(header):
    config = instrument("awg5204", timeout="0.2 s", wiring={"sync": "ch1.m1"}, amplitude=None)
    with emulated(config) as (driver, emulator, streams):
        driver.prepare(SIMPLE)
        driver.upload()
        emulator.commands[header] = slowed(emulator.commands[header], 0.5)
        play(driver, [0] * 2000)
        assert len(streams[0].order) == 2000
        with busy(emulator), pytest.raises(InstrumentError, match="Timeout"):
            play(driver, [0])


def test_a_channel_that_refuses_to_switch_off_leaves_no_other_on():
    with emulated(instrument("awg5204")) as (driver, emulator, _):
        driver.prepare(SIMPLE)
        driver.upload()
        driver.arm(block([0]))
        emulator.marks["OUTP#:STAT"] = "safe"
        emulator.faults.append(Fault("error", "safe", skip=0, times=1))
        with pytest.raises(InstrumentError, match="injected"):
            driver.safe()
        assert [emulator.value(f"OUTP{n}:STAT") for n in (1, 2, 3)] == ["1", "0", "0"]

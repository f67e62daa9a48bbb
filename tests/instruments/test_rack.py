"""The rack, on a driver that knows only the public protocols and misbehaves on purpose."""

import threading
import time

import numpy as np
import pytest
from qupulse.pulses import ConstantPT

from dfs_pulses import InputError, InstrumentError, load_config
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from support import example

QUBITS = ["q0", "q1", "q2", "q3"]
ORDER = np.array([0, 1, 0])


def programs(*lengths):
    windows = [(name, 0, 10) for name in QUBITS]
    levels = {"cool": 1, "count": 1}
    return [ConstantPT(int(ns), levels, measurements=windows).create_program() for ns in lengths]


class Box:
    """Plays and counts. Each reading is its program's length. `log` is the instrument itself."""

    grid = frame = 1

    def __init__(self, log, hooks):
        self.log, self.hooks, self.lengths = log, hooks, []
        vars(self).update(hooks.get("attributes", {}))

    def prepare(self, programs):
        if max(program.duration for program in programs) > 10**9:
            raise InputError("too long")
        self.lengths += [int(program.duration) for program in programs]  # never forgets
        return 10**5

    def arm(self, block):
        self.block = block
        self.hooks.get("arm", id)(block)
        self.log.append("armed")

    def wait(self, block):
        self.hooks.get("wait", id)(block)

    def read(self, block):
        counts = np.array(self.lengths)[block.order]
        return dict.fromkeys(QUBITS, counts) | self.hooks.get("reply", {})

    def safe(self):
        self.log.append("safe")

    def connect(self):
        return "box"

    def configure(self, config): ...
    def native(self, order): ...
    def upload(self): ...
    def start(self): ...
    def close(self): ...


def rack_of(log=None, lengths=(100, 200), tables=None, **hooks):
    log = [] if log is None else log
    box = {"name": "box", "driver": "box", "wiring": dict.fromkeys(["cool", *QUBITS], 1)}
    config = example(instrument=[box], run={"timeout": "0.04 s", "retries": 0})
    config["platform"]["readout"] = "counts"
    for name, keys in (tables or {}).items():
        config[name] |= keys
    config = load_config(config)
    wiring = Wiring(config, {"box": lambda _: Box(log, hooks)})
    return Rack(config, wiring).prepare(programs(*lengths))


pytestmark = pytest.mark.usefixtures("no_pauses")


def test_a_detector_marks_shots_as_not_valid():
    for reply, valid in ({}, [True] * 3), ({"valid": [1, 0, 1]}, [True, False, True]):
        with rack_of(reply=reply).running() as rack:
            assert rack.play(ORDER, 0, 0)[:, 0].tolist() == [100, 200, 100]
        assert rack.valid.tolist() == valid


@pytest.mark.parametrize("marks", [[1, 0], [1, 2, 1], ["no"] * 3, [1, np.nan, 0]])
def test_marks_that_make_no_sense_fail_the_block(marks):
    rack = rack_of(reply={"valid": marks})
    with rack.running(), pytest.raises(InstrumentError, match="'box': valid"):
        rack.play(ORDER, 0, 0)


@pytest.mark.parametrize("stage", ["arm", "wait"])
def test_a_pause_outlasts_every_time_out_and_is_no_part_of_the_block(stage, caplog, monkeypatch):
    monkeypatch.setattr("dfs_pulses.instruments.rack._UPLOAD_TIMEOUTS", 1)

    def pause(block):
        with block.paused("the trap is being loaded"):
            time.sleep(0.7)  # a call is taken to hang after 0.24 s
        block.log({"carrier": np.float32(2)})

    rack, events, commits = rack_of(**{stage: pause}), [], []
    rack.on_event = lambda event: events.append((event, threading.current_thread()))
    with rack.running():
        rack.play(ORDER, 7, 0, meanwhile=lambda: commits.append(len(events)))
    (paused, resumed, logged), threads = zip(*events, strict=True)
    assert set(threads) == {threading.current_thread()}
    assert (paused.kind, paused.instrument, paused.first_shot) == ("paused", "box", 7)
    assert (resumed.kind, logged.kind, logged.values) == ("resumed", "values", {"carrier": 2.0})
    assert paused.clock + 0.69 < resumed.clock <= rack.began <= rack.ended
    assert 1 in commits  # the last block is written when the pause begins
    assert "'box' has paused the campaign: the trap is being loaded" in caplog.text


def test_new_programs_reach_even_a_driver_that_never_forgets():
    with rack_of().running() as rack:
        rack.play(ORDER, 0, 0)
        rack.replace(programs(300, 400))
        assert rack.play(ORDER, 3, 0)[:, 0].tolist() == [300, 400, 300]
        with pytest.raises(InputError, match="too long"):
            rack.replace(programs(500, 2e9))
        assert rack.play(ORDER, 6, 0)[:, 0].tolist() == [300, 400, 300]


@pytest.mark.parametrize("swallows", [False, True])
def test_a_call_that_hangs_cannot_undo_the_safe_state(swallows, caplog):
    log, released, caught = [], threading.Event(), BaseException if swallows else Exception

    def slow_upload(block):
        try:
            released.wait()
        except caught:
            log.append("swallowed")

    def give_up():
        raise KeyboardInterrupt

    def arm(block):
        with block.paused("so that the test gets a turn"):
            slow_upload(block)

    with pytest.raises(KeyboardInterrupt), rack_of(log, arm=arm).running() as rack:
        rack.play(ORDER, 0, 0, meanwhile=give_up)
    assert log == ["safe", "safe"]  # on connecting, and by a second driver
    assert "'box' hangs" in caplog.text
    released.set()
    # Even a driver that catches everything is followed by `safe`.
    wanted = ["swallowed", "armed", "safe"] if swallows else ["safe"]
    deadline = time.monotonic() + 10
    while log[2:][-1:] != ["safe"] and time.monotonic() < deadline:
        time.sleep(0.01)
    assert log[2:] == wanted


def test_a_callbacks_instrument_error_is_not_the_blocks():
    def thermometer(*_):
        raise InstrumentError("my thermometer")

    rack, incidents = rack_of(arm=lambda block: block.log({"x": 1})), []
    rack.on_incident, rack.on_event = incidents.append, thermometer
    with rack.running(), pytest.raises(InstrumentError, match=r"^my thermometer$"):
        rack.play(ORDER, 0, 0)
    assert incidents == []


def test_with_a_line_trigger_shots_last_whole_periods():
    tables = {"sensing": {"line_trigger": "50 Hz"}}
    with pytest.raises(InputError, match=r"'box': sensing\.line_trigger needs an AWG that waits"):
        rack_of(tables=tables)
    rack = rack_of(None, (5e6, 21e6), tables, attributes={"honours": {"line_trigger"}})
    assert rack.block_shots == 750  # 30 s of 40 ms
    with rack.running():
        rack.play(ORDER, 0, 0)
    block = rack.awgs["box"].block
    assert (block.duration, block.timeout) == pytest.approx((0.08, 0.04 + 4 * 0.02))

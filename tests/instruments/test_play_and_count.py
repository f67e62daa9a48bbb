"""One instrument as both the AWG and the detector."""

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.simulated import simulate
from dfs_pulses import InputError, load_config
from support import example, recorded

QUBITS = ["q0", "q1", "q2", "q3"]
CHANNELS = ["cool", "pump", "entangle", "detect", *(f"{q}_{x}" for q in QUBITS for x in "iq")]


class Box:
    """The simulated lab in one case. It notes every call."""

    grid = frame = 10

    def __init__(self, **attributes):
        self.awg, self.detector = simulate(load_config(example()))
        self.calls = []
        vars(self).update(attributes)

    def prepare(self, programs):
        self.calls.append("prepare")
        self.detector.prepare(dict.fromkeys(QUBITS, 1e-3))
        self.awg.prepare(programs)
        return 1000

    def connect(self):
        return "box"

    def native(self, order):
        return {}

    def upload(self):
        self.awg.upload()

    def arm(self, block):
        self.calls.append("arm")
        self.block = block
        self.awg.arm(block)
        self.detector.arm(block)

    def start(self):
        self.awg.start()

    def wait(self, block):
        self.awg.wait(block)

    def read(self, block):
        self.calls.append("read")
        return self.detector.read(block)

    def safe(self):
        pass

    def close(self):
        pass


def table(name, wires, **keys):
    return {"name": name, "driver": name, "wiring": dict.fromkeys(wires, 1), **keys}


def test_it_gets_each_call_once_and_needs_no_gate_output():
    box, config = Box(), example(instrument=[table("box", CHANNELS + QUBITS)])
    dfs_pulses.run(config, shots=20, seed=1, out="box.dfs", drivers={"box": lambda _: box})
    dfs_pulses.run(example(), shots=20, seed=1, out="lab.dfs")
    assert box.calls == ["prepare", "arm", "read"]
    assert np.array_equal(recorded("box.dfs")[1], recorded("lab.dfs")[1])


def test_the_gaps_between_shots_count_in_a_blocks_duration():
    boxes, config = (
        (Box(), Box(shot_gap=0.5)),
        example(instrument=[table("box", CHANNELS + QUBITS)]),
    )
    for box in boxes:
        dfs_pulses.run(config, shots=20, seed=1, drivers={"box": lambda _, box=box: box})
    assert boxes[1].block.duration - boxes[0].block.duration == pytest.approx(10)


def test_a_detector_beside_it_still_needs_the_gate():
    tagger = example("ion-hdawg")["instrument"][1] | {"wiring": {"q3": 1}}
    config = example(instrument=[table("box", CHANNELS + QUBITS[:3]), tagger])
    with pytest.raises(InputError, match="no AWG plays the channels count"):
        dfs_pulses.run(config, shots=5, dry_run=True, drivers={"box": lambda _: Box()})


def test_an_awg_with_a_read_of_its_own_is_no_detector():
    box, tagger = Box(), example("ion-hdawg")["instrument"][1]
    config = example(instrument=[table("box", [*CHANNELS, "count"]), tagger])
    assert dfs_pulses.run(config, shots=5, dry_run=True, drivers={"box": lambda _: box}).shots == 5


def test_no_awg_can_keep_step_with_one_that_pauses():
    tables = [table("a", ["sync", *CHANNELS[1:], *QUBITS], leader=True), table("b", CHANNELS[:1])]
    drivers = {"a": lambda _: Box(shot_gap=1e-4), "b": lambda _: Box()}
    with pytest.raises(InputError, match=r"'a' pauses between shots.*cannot keep step"):
        dfs_pulses.run(example(instrument=tables), shots=5, dry_run=True, drivers=drivers)

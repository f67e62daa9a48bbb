"""Templates that qupulse saves are played as qupulse itself would play them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from qupulse.program.loop import to_waveform
from qupulse.pulses import (
    AtomicMultiChannelPT,
    ConstantPT,
    ForLoopPT,
    FunctionPT,
    MappingPT,
    PointPT,
    RepetitionPT,
    SequencePT,
    TablePT,
    TimeReversalPT,
)
from qupulse.serialization import FilesystemBackend, PulseStorage

import dfs_pulses
from dfs_pulses import InputError
from support import assert_recovers, chain

CONSTANT = "qupulse.pulses.constant_pulse_template.ConstantPulseTemplate"
VALUES = {"a": 1.0, "t_us": 4.03, "v": [1.0, 0.0], "lengths": [4.03, 4.02], "n": 2}
VALUES["m"] = [[0.1, 0.9], [0.2, 0.8]]
# Numbers in place of each parameter, as for qubit 0, whose pulse the test looks at.
SCOPE = VALUES | {name: np.array(VALUES[name]) for name in ("v", "lengths", "m")} | {"qubit": 0}


def flat(level=1, ns=4000, **more):
    return ConstantPT(ns, {"i": level}, **more)


def shaped(formula, ns=4000):
    return FunctionPT(formula, ns, "i")


def ramp():
    return TablePT({"i": [(0, 0), (4000, 1, "linear")]})


def without_marker(**more):
    both = ConstantPT(4000, {"rf": 1, "marker": 1})
    return MappingPT(both, channel_mapping={"rf": "i", "marker": None}, **more)


TEMPLATES = {
    "scaled": lambda: 2 * flat(0.5),
    "offset and quotient": lambda: (flat(0.5) + "a") / 1.5 - {"i": 0.01},
    "sum": lambda: flat(0.5) + shaped("sin(pi * t / 4000) / 2") - flat(0.1),
    "envelope": lambda: flat() * "sin(pi * t / 4000)**2",
    "acos": lambda: flat("cos(acos(a) / 2)"),
    "functions": lambda: shaped("sech((t - 2000) / 900) * atan2(a, 1) * 10**(-a / 20) * a^2"),
    "gaussian": lambda: shaped("2**(-((t - 2000) / 900)**2) * arctan(a) * j0(a)"),
    "piecewise": lambda: shaped("Piecewise((a, (t > 1000) & (t < 3000)), (0.5, True))"),
    "series": lambda: shaped("Sum(sin(k * pi * t / 4000) / 3, (k, 1, 3))"),
    "vector": lambda: PointPT([(0, "v"), (4000, "v")], ["i", "q"]),
    "list": lambda: PointPT([(0, ["a", 0]), (4000, [0.5, "a / 4"], "linear")], ["i", "q"]),
    "mapped point": lambda: MappingPT(
        PointPT([(0, "w"), (4000, "w")], ["i", "q"]), parameter_mapping={"w": "v / 2"}
    ),
    "loop": lambda: ForLoopPT(flat("v[k] / 2 + 0.5", 2000), "k", "len(v)"),
    "repeated": lambda: RepetitionPT(flat(1, 2000), "n", parameter_constraints=["n == 2"]),
    "table": ramp,
    "parallel": lambda: flat().with_parallel_channels({"q": "a / 10"}),
    "scaled parallel": lambda: flat().with_parallel_channels({"q": 0.2}) * 0.5,
    "labels": lambda: MappingPT(
        FunctionPT("a", 4000, "RF out #1", measurements=[("my 'gate'", 0, 10)]),
        channel_mapping={"RF out #1": "i"},
        measurement_mapping={"my 'gate'": "gate-1"},
    ),
    "dropped channel": without_marker,
    "mapped dropped channel": lambda: MappingPT(
        without_marker(identifier="inner"), channel_mapping={"i": "i"}
    ),
    "matrix": lambda: flat("m[qubit, 1]"),
    "whole": lambda: flat(1, "1000 * int(n)"),
    "named parts": lambda: SequencePT(
        *[RepetitionPT(flat(1, 1000, identifier="a quarter"), 2, identifier="half")] * 2
    ),
    "noisy constant": lambda: flat(1, "t_us * 1000"),
    "noisy number": lambda: flat(1, 4.03 * 1000),
    "noisy by qubit": lambda: flat(1, "lengths[qubit] * 1000"),
    "noisy table": lambda: TablePT({"i": [(0, 0), ("t_us * 1000", 1, "linear")]}),
    "noisy table beside a constant": lambda: AtomicMultiChannelPT(
        TablePT({"i": [(0, 0), ("t_us * 500", 1, "linear"), ("t_us * 1000", 0.5, "linear")]}),
        ConstantPT("t_us * 1000", {"q": 0.1}),
    ),
    "noisy points": lambda: PointPT([(0, "v"), ("t_us * 1000", "v")], ["i", "q"]),
    "noisy channels": lambda: AtomicMultiChannelPT(
        shaped("t / 5000", "t_us * 1000"), ConstantPT("t_us * 1000", {"q": 0.1})
    ),
}


def config(template=None, **parameters):
    """Two ions whose `flip` is this template, or what flip.json holds."""
    if template is not None:
        PulseStorage(FilesystemBackend("."))["flip"] = SequencePT(template, identifier="flip")
    stage = {"template": "flip.json", "parameters": parameters}
    return chain(2, "ca40", "5 ms", "0.1 nT", stages={"flip": stage})


def first_pulse(program, times):
    """Qubit 0's two channels, from the start of the first piece that drives `q0_i`."""
    pieces = [to_waveform(loop) for loop in program]
    busy = [w.get_sampled("q0_i", np.array([float(w.duration) / 2]))[0] != 0 for w in pieces]
    start = sum(float(w.duration) for w in pieces[: busy.index(True)])
    whole = to_waveform(program)
    return {axis: whole.get_sampled(f"q0_{axis}", start + times) for axis in "iq"}


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_template_plays_as_in_qupulse_and_compiles(name):
    template = TEMPLATES[name]()
    (shot, *_) = dfs_pulses.plan(config(template, **VALUES)).templates()
    own = to_waveform(template.create_program(parameters=SCOPE))
    times = np.arange(5.0, float(own.duration), 10)
    PulseStorage(FilesystemBackend("."))[shot.identifier] = shot
    for version in shot, PulseStorage(FilesystemBackend("."))[shot.identifier]:
        program = version.create_program()
        assert program.duration % 10 == 0
        for axis, played in first_pulse(program, times).items():
            wanted = own.get_sampled(axis, times) if axis in own.defined_channels else 0
            np.testing.assert_allclose(played, wanted, atol=1e-12)


def test_a_campaign_holds_the_named_parts_and_plays_sums_and_vectors():
    half = PointPT([(0, "v"), ("t_us * 1000", "v")], ["i", "q"], identifier="half")
    pulse = (SequencePT(half, half) * 2) / 2
    tables = config(pulse, v=np.array([2000 / 2010, 0]), t_us=2.01)
    dfs_pulses.run(tables, shots=100, seed=1, out="own.dfs")
    for path in Path().glob("*.json"):
        path.unlink()
    result = dfs_pulses.resume("own.dfs", shots=1500)
    assert_recovers(result)
    assert result.contrast.min() > 0.8


TOUCH = "__import__('pathlib').Path('hit').touch()"


@pytest.mark.parametrize(
    "change",
    [
        {"duration": {TOUCH: 1}},
        {"duration": "a.b"},
        {"duration": "(lambda: 1)()"},
        {"duration": "[a for a in v][0]"},
        {"duration": "sympify(a)"},
        {"duration": "v[0](1)"},
        {"duration": "9^9^9"},
        {"duration": "(1/9)**(9**9)"},
        {"amplitude_dict": {"channel": TOUCH}},
        {"amplitude_dict": {"i": {"channel": TOUCH}}},
        {"measurements": [["m", TOUCH, 1]]},
        {"parameter_constraints": [f"1 #=={TOUCH}"]},
        {"channel": {"#type": CONSTANT, "duration": TOUCH, "amplitude_dict": {"i": 1}}},
        {"#type": "qupulse.pulses.plotting.Pulse"},
    ],
    ids=str,
)
def test_text_is_never_executed(change):
    pulse = {"#type": CONSTANT, "duration": 4000, "amplitude_dict": {"i": 1}}
    Path("flip.json").write_text(json.dumps(pulse | change))
    with pytest.raises(InputError, match=r"not a plain formula|is no pulse"):
        dfs_pulses.plan(config())
    assert not Path("hit").exists()


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("gone", "it names a part 'gone'; put gone.json beside it"),
        ("flip", "the part 'flip' contains itself"),
        ("../flip", "must lie beside it"),
        ("doubling-30", "with its parts, larger than the limit of 4 MB"),
    ],
)
def test_a_part_that_cannot_be_had(part, message):
    def reference(name):
        return {"#type": "reference", "#identifier": name}

    Path("doubling-0.json").write_text("{}" + " " * 10_000)
    for level in range(30):
        twice = [reference(f"doubling-{level}")] * 2
        Path(f"doubling-{level + 1}.json").write_text(json.dumps(twice))
    Path("flip.json").write_text(json.dumps(reference(part)))
    with pytest.raises(InputError, match=re.escape(message)):
        dfs_pulses.load_config(config())


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (lambda: flat(1, 4030.0001), "it lasts 4030.0001 ns"),
        (lambda: shaped("sqrt(t - 3000)"), "q0_i is not a finite number"),
        (lambda: shaped("gauss(t)"), "'gauss' is no known function"),
        (lambda: TimeReversalPT(ramp()), "write the mirror image out"),
    ],
)
def test_a_template_that_cannot_be_played(template, message):
    with pytest.raises(InputError, match=re.escape(message)):
        dfs_pulses.plan(config(template()))


def test_a_whole_stage_may_be_a_mapping_that_drops_a_channel():
    PulseStorage(FilesystemBackend("."))["flip"] = without_marker(identifier="flip")
    program = dfs_pulses.plan(config()).program(0)
    assert first_pulse(program, np.array([5.0, 3995.0]))["i"].tolist() == [1, 1]

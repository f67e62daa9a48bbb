"""Several GHZ groups in one shot, against QuTiP on the waveforms and Qiskit on the circuits."""

import itertools
import pickle

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

from dfs_drivers.common.traces import render
from dfs_pulses import InputError, load_config
from dfs_pulses.sequencing.contrast import (
    best_run,
    biases,
    ceiling,
    contrast_terms,
    predict,
    predict_groups,
)
from dfs_pulses.sequencing.forms.pulse_table import pulse_rows
from dfs_pulses.sequencing.forms.qasm import to_qasm
from dfs_pulses.sequencing.forms.templates import Templates
from qiskit_lab import with_field
from qutip_reference import Reference
from sequencing.tools import parities, program_of, sequencer_of, tables_of
from support import PERFECT

AUTO = {"groups": "auto"}
FAR = {"dipolar_coupling": ["5 kHz", "0.01 Hz", "5 kHz"]}
# The qubits, the preset, further keys, the groups, and the lock-in frequency.
CASES = {
    "fixed": (5, "ca40", {}, [[0, 2, 4], [1, 3]], None),
    "fixed, one alone and one out": (4, "ca40", {}, [[3], [0, 2]], None),
    "auto": (6, "ca40", AUTO, [[1, 5], [3], [0, 2, 4]], None),
    "one beam": (5, "ca40", AUTO | {"simultaneous": False}, [[1, 4], [0], [3]], None),
    "digital": (4, "ca40", {"drive": "digital"}, [[0, 3], [1, 2]], None),
    "heralded": (5, "nv-cryo", {}, [[0, 3], [1, 2], [4]], None),
    "heralded auto": (5, "nv-cryo", AUTO, [[2, 3], [0, 4]], None),
    "attempts": (3, "nv-cryo", {"attempt_time": "1 us"}, [[1], [0, 2]], None),
    "dipolar, apart": (4, "nv-room", FAR | {"drive": "digital"}, [[0, 1], [2, 3]], None),
    "dipolar, touching": (4, "nv-room", {}, [[0, 1], [2, 3]], None),
    "dipolar, uneven": (6, "nv-room", AUTO, [[0], [4, 5], [1, 2, 3]], None),
    "dipolar, one out": (5, "nv-room", AUTO, [[0, 1], [3, 4]], None),
    "lock-in": (5, "ca40", {}, [[0, 3], [2]], 10e3),
    "lock-in auto": (4, "ca40", AUTO | {"drive": "digital"}, [[0, 3], [1, 2]], 10e3),
    "lock-in dipolar": (4, "nv-room", FAR, [[0, 1], [2, 3]], 100e3),
}


def case(name, **noise):
    """A sequencer with perfect pulses, and a run of it with a random k."""
    n, preset, keys, groups, frequency = CASES[name]
    platform = PERFECT | {"groups": groups} | keys
    time = 3 / frequency if frequency else {"ca40": 1e-3}.get(preset, 130e-6)
    sequencer = sequencer_of(tables_of(n, preset, time, platform, frequency=frequency, **noise))
    k = np.random.default_rng(n).uniform(-1, 1, n) * np.isin(range(n), np.concatenate(groups))
    return sequencer, sequencer.run(k, time, 2, groups)


def fringes(sequencer, run):
    """Shifts (n,) in rad/s, an analysis phase for each group, and each one's cos(φ + θ)."""
    generator = np.random.default_rng(7)
    shifts = generator.uniform(-0.6, 0.6, len(run.k)) / run.time
    thetas = np.pi / 2 * np.arange(1, len(run.groups) + 1)
    if sequencer.config.platform.drive == "iq":
        thetas += 0.4
    own = shifts * run.k * run.time * sequencer.waveform_factor
    return shifts, thetas, np.cos([own[list(g)].sum() for g in run.groups] + thetas)


@pytest.mark.parametrize("name", CASES)
def test_each_group_has_its_own_fringe_in_qutip(name):
    sequencer, run = case(name)
    config = sequencer.config
    shifts, thetas, expected = fringes(sequencer, run)
    turned = run.groups[0][-1:]
    lab = Reference(program_of(sequencer, run, thetas, turned=turned), config.platform)
    if config.frequency:
        chances = lab.probabilities(shifts / 3, oscillating=(shifts, config.frequency, 0.0))
    else:
        chances = lab.probabilities(shifts)
    expected *= [each.contrast for each in predict_groups(sequencer, run)]
    expected[0] *= -1
    assert parities(chances, run.groups) == pytest.approx(expected, abs=3e-3)
    idle = [[j] for j in range(config.qubits) if not run.flips[j]]
    assert parities(chances, idle) == pytest.approx(np.ones(len(idle)), abs=1e-6)
    assert len(idle) + sum(map(len, run.groups)) == config.qubits


@pytest.mark.parametrize("name", CASES)
def test_each_group_has_its_own_fringe_in_qiskit(name):
    sequencer, run = case(name)
    shifts, thetas, expected = fringes(sequencer, run)
    text = to_qasm(sequencer, sequencer.schedule(run, thetas, turned=run.groups[-1][-1:]))
    omega = 2 * np.pi * (sequencer.config.frequency or 0)

    def turn(qubit, start, end):
        swing = (np.cos(omega * start) - np.cos(omega * end)) / omega if omega else end - start
        return shifts[qubit] * swing

    chances = Statevector(with_field(text, turn)).reverse_qargs().probabilities()
    expected[-1] *= -1
    assert parities(chances, run.groups) == pytest.approx(expected, abs=1e-5)


def test_touching_dipolar_groups_keep_their_sign_where_the_coupling_inverts_it():
    tables = tables_of(4, "nv-room", 170e-6, PERFECT | {"groups": [[0, 1], [2, 3]]})
    sequencer = sequencer_of(tables)
    run = sequencer.run(np.array([-1.0, 1, 1, -1]), 170e-6)
    assert run.neighbours.real.max() < -0.8
    chances = Reference(program_of(sequencer, run, 0.0), sequencer.config.platform).probabilities
    predicted = [each.contrast for each in predict_groups(sequencer, run)]
    assert parities(chances(np.zeros(4)), run.groups) == pytest.approx(predicted, abs=3e-3)


def test_t2_counts_the_wait_for_other_groups_as_in_qutip():
    tables = tables_of(4, "ca40", 1e-4, PERFECT | AUTO | {"coherence_time": "2 ms"})
    tables["platform"] |= {"preparation": "heralded"}
    sequencer = sequencer_of(tables)
    run = sequencer.run(np.array([1.0, 0.3, -1, 0]), 1e-4, groups=[[0, 2], [1, 3]])
    platform = sequencer.config.platform
    lab = Reference(program_of(sequencer, run, 0.0), platform)
    found = parities(lab.probabilities(np.zeros(4), platform.coherence_time), run.groups)
    assert found == pytest.approx([x.contrast for x in predict_groups(sequencer, run)], abs=5e-3)
    assert found[0] < found[1] - 0.08


def test_a_group_is_predicted_as_if_it_were_an_array_by_itself():
    noise = {"std": "2 nT", "correlation_time": "20 ms", "hum": {"50 Hz": "1 nT"}}
    keys = {"sensitivity_std": 0.02, "dephasing_time": "30 ms"}
    groups, k = [[0, 2, 4, 6], [1, 3]], np.array([1, 0.5, -0.3, -0.5, 0.2, 0, -0.9])
    together = sequencer_of(tables_of(7, "ca40", 5e-3, keys | {"groups": groups}, **noise))
    run = together.run(k, 5e-3, 2)
    for index, group in enumerate(groups):
        alone = sequencer_of(tables_of(len(group), "ca40", 5e-3, keys, **noise))
        expected = predict(alone, alone.run(k[group], 5e-3, 2)).losses
        assert predict(together, run, index).losses == pytest.approx(expected, rel=0.05, abs=2e-5)


@pytest.mark.parametrize("frequency", [None, 10e3])
def test_rounding_cancels_the_noise_in_each_group(frequency):
    keys = {"groups": [list(range(first, 96, 6)) for first in range(6)], "grid": "400 ns"}
    k = np.random.default_rng(0).uniform(-0.8, 0.8, (16, 6))

    def leak(**noise):
        sequencer = sequencer_of(tables_of(96, "ca40", 1e-3, keys, frequency=frequency, **noise))
        run = sequencer.run((k - k.mean(axis=0)).ravel(), 1e-3)
        return np.linalg.norm(run.leak.reshape(16, 6).sum(axis=0))

    # Without listed noise each pulse is rounded by itself. A steady run keeps up to half a step.
    assert leak(std="1 nT") < leak() / (3 if frequency else 1.5)


@pytest.mark.parametrize("name", ["auto", "heralded auto"])
def test_select_lines_span_each_gate_and_the_table_names_its_qubits(name):
    sequencer, run = case(name)
    platform = sequencer.config.platform
    traces = render(program_of(sequencer, run, 0.0), platform.channels)
    rows = pulse_rows(sequencer, sequencer.schedule(run, 0.0))
    spans = []
    for group in (group for group in run.groups if len(group) > 1):
        gates = [row for row in rows if row.qubits == group]
        assert [row.line for row in gates] == ["entangle", "global"][: 1 + len(group) % 2]
        spans.append([gates[0].start, gates[-1].start + gates[-1].length])
        assert all(traces[f"select{j}"].edges[1:3].tolist() == spans[-1] for j in group)
    assert spans[0][1] < spans[1][0]
    if platform.heralds:
        assert traces["herald"].edges[1:3].tolist() == [spans[0][0], spans[1][1]]


def test_every_shot_has_a_window_for_each_herald():
    sequencer, run = case("heralded auto")
    lone = sequencer.run(np.eye(5)[2], run.time, groups=[[2]])
    shots = [sequencer.schedule(run, 0.0), sequencer.schedule(lone, 0.0), sequencer.reference(1)]
    for shot in shots:
        windows = Templates(sequencer.controls).program(shot).get_measurement_windows()
        assert {name: len(starts) for name, (starts, _) in windows.items()} == dict.fromkeys(
            ["q0", "q1", "q2", "q3", "q4", "herald0", "herald1"], 1
        )


def test_a_sequencer_and_its_runs_can_be_sent_to_another_process():
    sequencer, run = case("auto")
    copy, copied_run = pickle.loads(pickle.dumps((sequencer, run)))
    assert copy.schedule(copied_run, 0.3) == sequencer.schedule(run, 0.3)


def test_one_beam_serves_lone_qubits_in_turn():
    sequencer, run = case("one beam")
    spans = sorted(
        (x.start, x.end) for x in sequencer.schedule(run, 0).pulses if x.qubit is not None
    )
    assert all(end <= start for (_, end), (start, _) in itertools.pairwise(spans))


def test_own_stages_make_and_analyse_fixed_groups():
    from qupulse.pulses import ConstantPT
    from qupulse.serialization import FilesystemBackend, PulseStorage

    storage = PulseStorage(FilesystemBackend("."))
    storage["gate"] = ConstantPT(60_000, {"entangle0": 1, "entangle1": 1}, identifier="gate")
    storage["flip"] = ConstantPT(8000, {"i": 0.5}, identifier="flip")
    gate = {"template": "gate.json", "phase": "-90 deg", "sensing_time": "38.197 us"}
    groups = [[0, 3], [1, 2], [4]]
    keys = PERFECT | {"groups": groups, "stages": {"prepare": gate, "flip": "flip.json"}}
    sequencer = sequencer_of(tables_of(5, "ca40", 1e-3, keys))
    run = sequencer.run(np.array([1, 0.4, -0.4, -1, 0.7]), 1e-3)
    shifts, thetas, expected = fringes(sequencer, run)
    lab = Reference(program_of(sequencer, run, thetas), sequencer.config.platform)
    assert parities(lab.probabilities(shifts), groups) == pytest.approx(expected, abs=3e-3)


def product_run(k, **noise):
    keys = PERFECT | {"preparation": "product", "pi_time": "40 ns"}
    sequencer = sequencer_of(tables_of(len(k), "ca40", 1e-3, keys, **noise))
    return sequencer, sequencer.run(np.array(k, dtype=float), 1e-3)


def test_strong_noise_leaves_a_product_state_a_quarter_of_the_fringe_of_three():
    sequencer, run = product_run([0.5, -1, 0.5], std="100 nT")
    shifts, (theta,), expected = fringes(sequencer, run)
    lab = Reference(program_of(sequencer, run, theta), sequencer.config.platform)
    text = to_qasm(sequencer, sequencer.schedule(run, theta))
    common = 2 * np.pi * np.arange(3) / 3 / run.time  # these average all other fringes away
    in_qutip = np.mean([lab.probabilities(shifts + each) for each in common], axis=0)
    circuits = [
        with_field(text, lambda j, start, end, each=each: (shifts[j] + each) * (end - start))
        for each in common
    ]
    in_qiskit = np.mean([Statevector(circuit).probabilities() for circuit in circuits], axis=0)
    for chances in (in_qutip, in_qiskit):
        assert parities(chances, run.groups) == pytest.approx(expected / 4, abs=1e-3)
    assert predict(sequencer, run).contrast == pytest.approx(1 / 4, abs=1e-3)
    assert biases(sequencer, [run]) == []


@pytest.mark.parametrize(
    ("k", "std", "bias"),
    [
        ([1, -1], 5, np.arcsin(np.exp(-2 * (2 * np.pi * 28 * 5e-3) ** 2))),
        ([1, -1, -1, 1], 100, np.pi / 2),  # uniform noise spares other patterns as well
    ],
)
def test_a_product_state_whose_other_fringes_survive_is_warned_of(k, std, bias):
    sequencer, run = product_run(k, std=f"{std} nT")
    (found,) = biases(sequencer, [run])
    assert found.phase == pytest.approx(bias, rel=1e-3)
    assert "other fringes of the product state" in found.warning


@pytest.mark.parametrize(
    ("preset", "keys"),
    [
        ("ca40", AUTO),
        ("ca40", AUTO | {"preparation": "product"}),
        ("ca40", {"groups": [[0, 2, 5], [1], [3, 4]]}),
        ("nv-cryo", AUTO | {"presence": 0.8}),
        ("nv-room", AUTO),
    ],
)
def test_the_planners_terms_bound_every_group_and_are_tight_for_one(preset, keys):
    times = {"coherence_time": [f"{20 + j} ms" for j in range(6)], "dephasing_time": "1 ms"}
    sequencer = sequencer_of(tables_of(6, preset, 5e-4, keys | times))
    terms, generator = contrast_terms(sequencer, 5e-4), np.random.default_rng(1)
    for _ in range(10):
        cuts = np.flatnonzero(generator.random(5) < 0.4) + 1
        groups = np.split(np.arange(6), cuts) if keys["groups"] == "auto" else None
        run, _ = best_run(sequencer, generator.uniform(-1, 1, 6), 5e-4, groups)
        for group, found in zip(run.groups, predict_groups(sequencer, run), strict=True):
            assert found.log_contrast <= terms.log_contrast(group, run.k)
            assert terms.log_contrast(group, run.k) <= ceiling(sequencer, 5e-4, group)
    if keys["groups"] == "auto":
        run = sequencer.run(np.array([1, -0.5, 0.3, 0, 0, 0]), 5e-4, groups=[[0, 1, 2]])
        found = predict(sequencer, run)
        bound = terms.log_contrast([0, 1, 2], run.k) - found.losses.get("neighbours", 0)
        assert found.log_contrast == pytest.approx(bound, abs=0.015)


@pytest.mark.parametrize(
    ("preset", "keys", "frequency", "message"),
    [
        ("ca40", {"groups": [[0, 1], [2, 3]], "detectors": [[1, 2]]}, None, "in one GHZ group"),
        ("ca40", {"groups": [[0, 1]], "detectors": [[2, 3]]}, None, "in one GHZ group"),
        ("ca40", {"largest_group": 2, "detectors": [[0, 1]]}, None, "fixed `groups`"),
        ("nv-room", {"groups": [[0, 2], [1, 3]]}, None, "couples only neighbours"),
        ("nv-room", AUTO, 1e5, "dipolar groups that touch"),
        ("nv-room", {"groups": [[0, 1]], "drive": "digital"}, None, "cannot take off the phase"),
        ("ca40", {"attempt_time": "1 us"}, None, 'needs preparation = "heralded"'),
        ("nv-cryo", AUTO | {"attempt_time": "1 us"}, None, "several entangled groups"),
        ("nv-cryo", {"attempt_time": "1 us"}, 1e5, "out of step with the signal"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(preset, keys, frequency, message):
    with pytest.raises(InputError, match=message):
        sequencer_of(tables_of(4, preset, 1e-4, keys, frequency=frequency))


@pytest.mark.parametrize("keys", [AUTO, {"preparation": "product"}])
def test_a_prepare_stage_needs_fixed_groups_to_entangle(keys):
    from qupulse.pulses import ConstantPT
    from qupulse.serialization import FilesystemBackend, PulseStorage

    PulseStorage(FilesystemBackend("."))["g"] = ConstantPT(100, {"entangle": 1}, identifier="g")
    with pytest.raises(InputError, match=r"platform\.stages\.prepare"):
        load_config(tables_of(4, "ca40", 1e-4, keys | {"stages": {"prepare": "g.json"}}))


@pytest.mark.parametrize(
    ("preset", "keys", "groups", "message"),
    [
        ("ca40", {}, [[0, 1], [2, 3]], "plays the groups"),
        ("ca40", {"groups": [[0, 1], [2, 3]]}, [[2, 3], [0, 1]], "plays the groups"),
        ("ca40", {"largest_group": 2}, [[0, 1, 2], [3]], "at most 2"),
        ("ca40", AUTO, [[0, 1], [1, 2, 3]], "listed twice"),
        ("ca40", AUTO, [[0, 1, 2]], "qubit 3 is in no group"),
        ("nv-room", AUTO, [[0, 2], [1, 3]], "runs of neighbours"),
    ],
)
def test_a_run_takes_only_groups_that_the_platform_can_play(preset, keys, groups, message):
    sequencer = sequencer_of(tables_of(4, preset, 1e-4, keys))
    with pytest.raises(ValueError, match=message):
        sequencer.run(np.ones(4), 1e-4, groups=groups)

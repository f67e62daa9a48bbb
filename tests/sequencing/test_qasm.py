"""OpenQASM is judged by Qiskit, and the pulse table by multiplying its rotations out."""

import re
from functools import reduce

import numpy as np
import pytest
from qiskit import qasm3, transpile
from scipy.linalg import expm

from dfs_pulses.sequencing.forms.pulse_table import pulse_rows
from dfs_pulses.sequencing.forms.qasm import to_qasm
from qiskit_lab import QiskitLab, mean_parity, with_field
from support import Bench, chain

K = [1, -0.37, -1, 0.62]
SHIFTS = np.array([410.0, -1290.0, 733.0, 2150.0])  # rad/s
PLATFORMS = {
    "ms, even": (4, "ca40", {}),
    "ms, odd": (3, "ca40", {}),
    "one qubit": (1, "ca40", {}),
    "heralded": (2, "nv-cryo", {}),
    "dipolar": (4, "nv-room", {"pi_time": ["40 ns", "400 ns", "80 ns", "800 ns"]}),
    "digital": (3, "nv-cryo", {"drive": "digital"}),
    "one beam": (4, "ca40", {"simultaneous": False, "delays": {"q1": "700 ns"}}),
}


def bench_of(name, **sensing):
    n, preset, platform = PLATFORMS[name]
    tables = chain(n, preset, "1 ms", "0 nT", **platform)
    tables["sensing"] |= sensing
    return Bench(tables)


def circuit_of(bench, theta=0.0, cycles=1, **options):
    run = bench.run(K[: bench.config.qubits], cycles)
    return run, to_qasm(bench.sequencer, bench.sequencer.schedule(run, theta, **options))


def assert_fringe(bench, cycles):
    for theta in np.arange(4) * np.pi / 2 + 0.3 * (bench.config.platform.drive == "iq"):
        run, text = circuit_of(bench, theta, cycles)
        circuit = with_field(text, lambda qubit, start, end: SHIFTS[qubit] * (end - start))
        phase = SHIFTS[: len(run.k)] @ run.k * run.time
        assert mean_parity(circuit) == pytest.approx(np.cos(phase + theta), abs=1e-9)


@pytest.mark.parametrize("cycles", [1, 4])
@pytest.mark.parametrize("name", PLATFORMS)
def test_the_parity_is_the_fringe_that_the_estimator_assumes(name, cycles):
    assert_fringe(bench_of(name), cycles)


@pytest.mark.parametrize(
    ("n", "preset", "frequency", "periods", "platform"),
    [
        (4, "ca40", 40e3, 9, {}),
        (2, "ideal", 1e3, 2, {}),
        (3, "nv-room", 13e3, 5, {}),  # its preparation senses much of the oscillation
        (2, "nv-cryo", 500e3, 4, {"drive": "digital"}),
    ],
)
def test_a_lock_in_circuit_sees_the_sine_with_the_played_k_and_nothing_else(
    n, preset, frequency, periods, platform
):
    tables = chain(n, preset, f"{periods / frequency} s", "0 nT", **platform)
    tables["sensing"]["frequency"] = f"{frequency} Hz"
    bench, omega = Bench(tables), 2 * np.pi * frequency
    peaks = SHIFTS[:n] / 1000 * frequency / periods

    def turn(qubit, start, end):
        """The integral of a sine, a stronger cosine and a steady shift."""
        x = omega * np.array([start, end])
        return peaks[qubit] * np.diff(-np.cos(x) + 30 * np.sin(x) + 50 * x)[0] / omega

    for theta in np.arange(4) * np.pi / 2:
        run, text = circuit_of(bench, theta)
        assert "window starts 0ns after" in text
        phase = 2 / np.pi * peaks @ run.k * run.time
        assert mean_parity(with_field(text, turn)) == pytest.approx(np.cos(phase + theta), abs=1e-5)


def own_stages():
    from qupulse.pulses import ConstantPT
    from qupulse.serialization import FilesystemBackend, PulseStorage

    storage = PulseStorage(FilesystemBackend("."))
    storage["prepare"] = ConstantPT(50_000, {"entangle": 1}, identifier="prepare")
    storage["flip"] = ConstantPT(8000, {"i": 0.5}, identifier="flip")
    return {
        "prepare": {"template": "prepare.json", "phase": "0.9 rad", "sensing_time": "20 us"},
        "flip": "flip.json",
    }


def test_a_labs_own_stages_change_only_the_timing():
    bench = Bench(chain(2, "ca40", "1 ms", "0 nT", stages=own_stages()))
    assert_fringe(bench, cycles=2)
    rows = pulse_rows(bench.sequencer, bench.sequencer.schedule(bench.run([1, 0]), 0.0))
    own = [(row.role, row.length, row.angle) for row in rows if row.own_stage]
    assert own == [("prepare", 50_000, None), *[("flip", 8000, np.pi)] * 2]


def test_a_digital_drive_flips_about_y_in_the_circuit_too():
    texts = [circuit_of(bench_of("digital"), quarter * np.pi / 2)[1] for quarter in range(4)]
    assert sum("y q[0];" in text for text in texts) == 2


def test_flips_lie_where_the_plan_says_on_one_clock_for_all_qubits():
    run, text = circuit_of(bench_of("dipolar"), cycles=2)
    opens = float(re.search(r"window starts ([\d.]+)ns", text)[1]) / 1e9
    ends = [[] for _ in K]
    with_field(text, lambda qubit, start, end: ends[qubit].append(end - opens) or 0.0)
    for flips, seen in zip(run.flip_times, ends, strict=True):
        assert np.abs(np.subtract.outer(flips, seen)).min(axis=1).max() < 1e-14
    assert np.ptp([seen[-1] for seen in ends]) < 1e-14


def test_a_compiler_keeps_the_fringe_in_its_own_gates():
    run, text = circuit_of(bench_of("one beam"), theta=0.7, cycles=2)
    basis = ["rz", "sx", "x", "cz"]
    compiled = transpile(
        qasm3.loads(text),
        basis_gates=basis,
        optimization_level=3,
        seed_transpiler=1,
    )
    circuit = with_field(qasm3.dumps(compiled), lambda j, start, end: SHIFTS[j] * (end - start))
    assert mean_parity(circuit) == pytest.approx(np.cos(SHIFTS @ run.k * run.time + 0.7), abs=1e-6)


def test_comments_say_what_gates_cannot():
    chopped = bench_of("heralded", chop=True)
    assert "source is on" in circuit_of(chopped, source=True)[1]
    assert "source is off" in circuit_of(chopped, source=False)[1]
    assert "herald = 1" in circuit_of(chopped)[1]
    assert not re.search("source|herald", circuit_of(bench_of("ms, odd"))[1])


@pytest.mark.parametrize("state", [0, 1])
def test_a_reference_circuit_reads_every_qubit_in_its_state(state):
    sequencer = bench_of("heralded").sequencer
    text = to_qasm(sequencer, sequencer.reference(state))
    assert QiskitLab([text], [1e6, 2e6]).probabilities[0, -state] == pytest.approx(1)
    assert "herald = 1" in text


def test_the_qiskit_lab_samples_each_setting_with_its_bits_in_qubit_order():
    bench = bench_of("ms, odd")
    run, texts = circuit_of(bench)[0], [circuit_of(bench, theta)[1] for theta in (0.0, 2.0)]
    marked = 'include "stdgates.inc"; qubit[3] q; bit[3] c; x q[0]; c = measure q;'
    order = np.tile([0, 1, 2], 4000)
    bits = QiskitLab([*texts, marked], SHIFTS[:3]).sample(order, np.random.default_rng(1))
    means = [np.mean((-1) ** bits[order == setting].sum(axis=1)) for setting in (0, 1)]
    assert means == pytest.approx(np.cos(SHIFTS[:3] @ run.k * 1e-3 + np.array([0, 2])), abs=0.05)
    assert (bits[order == 2] == [1, 0, 0]).all()


@pytest.mark.parametrize("name", ["heralded", "digital"])
@pytest.mark.parametrize("theta", [0.0, np.pi / 2, np.pi, -np.pi / 2])
def test_the_pulse_table_gives_the_fringe_under_its_documented_conventions(name, theta):
    bench = bench_of(name)
    n = bench.config.qubits
    run = bench.run(K[:n], cycles=2)
    rows = pulse_rows(bench.sequencer, bench.sequencer.schedule(run, theta))
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    entangled = max(row.start + row.length for row in rows if row.role == "prepare")
    evolutions = []
    for qubit, shift in enumerate(SHIFTS[:n] / 1e9):
        now, evolution = entangled, np.eye(2)
        for row in (row for row in rows if row.qubit == qubit):
            drive = row.angle * (x * np.cos(row.phase) + y * np.sin(row.phase))
            idle = expm(0.5j * shift * (row.start - now) * z)
            evolution = expm(-0.5j * (drive - shift * row.length * z)) @ idle @ evolution
            now = row.start + row.length
        evolutions.append(evolution)
    state = reduce(np.kron, evolutions)[:, [0, -1]].sum(axis=1) / np.sqrt(2)
    parity = np.abs(state) ** 2 @ np.diag(reduce(np.kron, [z] * n)).real
    assert parity == pytest.approx(np.cos(SHIFTS[:n] @ run.k * run.time + theta), abs=1e-6)


def test_the_pulse_table_lists_every_line_in_time_order():
    bench = bench_of("ms, odd")
    rows = pulse_rows(bench.sequencer, bench.sequencer.schedule(bench.run(K[:3]), 0.0))
    assert [row.start for row in rows] == sorted(row.start for row in rows)
    assert [(row.line, row.length, row.angle) for row in rows if row.qubit is None] == [
        ("sync", 100, None),
        ("cool", 7_000_000, None),
        ("pump", 20_000, None),
        ("entangle", 60_000, None),
        ("global", 2000, np.pi / 2),
        ("detect", 1_000_000, None),
        ("count", 1_000_000, None),
    ]

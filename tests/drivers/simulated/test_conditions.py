"""Hum in step with the shots, blinking, and dropouts."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from dfs_drivers.simulated import SimulatedLab
from hand_made_shots import MIXED, PRESETS, Rig, assert_drawn_from, layout, parities
from qutip_reference import Reference
from support import PERFECT, Bench, chain

PER_NANOTESLA = 2 * np.pi * 28  # rad/s


def humming(hum, sensing=(), simulation=(), n=1, preset="ideal", **platform):
    tables = chain(n, preset, "7 ms", "0 nT", **platform)
    tables["noise"] = [{"name": "b", "values": [1] * n, "hum": hum}]
    tables["sensing"] |= dict(sensing)
    tables["simulation"] |= dict(simulation)
    return Bench(tables)


def locked_phase(nanotesla, hertz, phase):
    """The integral of a sine over the window of 7 ms."""
    omega = 2 * np.pi * hertz
    return nanotesla * PER_NANOTESLA * (np.cos(phase) - np.cos(omega * 7e-3 + phase)) / omega


TRIGGER = {"line_trigger": "50 Hz"}


@pytest.mark.parametrize("stated", [True, False])
def test_harmonics_of_the_trigger_add_a_phase_and_other_lines_cost_contrast(stated):
    hum = {"50 Hz": "1 nT", "150 Hz": "2 nT", "75 Hz": "1.5 nT"}
    world = {"hum_phase": "1 rad"} | ({} if stated else TRIGGER)
    bench = humming(hum, TRIGGER if stated else {}, world)
    contrast = j0(1.5 * 2 * 28 * np.sin(np.pi * 75 * 7e-3) / 75)
    expected = contrast * np.exp(1j * (locked_phase(1, 50, 1) + locked_phase(2, 150, 1)))
    assert bench.phasor(bench.run([1]), 20_000) == pytest.approx(expected, abs=0.015)


def test_locked_hum_counts_from_the_programs_start_as_in_qutip():
    world = TRIGGER | {"hum_phase": "2 rad"}
    bench = humming({"100 Hz": "4 nT"}, (), world, n=3, preset="ca40", **PERFECT)
    program = bench.program(bench.run([1, -0.4, 0.2]), 0.7)
    reference, tone = Reference(program, bench.config.platform), np.full(3, 4 * PER_NANOTESLA)
    found = bench.lab.probabilities(bench.load(program))
    assert found == pytest.approx(
        reference.probabilities(np.zeros(3), oscillating=(tone, 100, 2.0)), abs=1e-4
    )
    assert np.abs(found - reference.probabilities(np.zeros(3))).max() > 0.01


def test_each_seed_has_its_own_phase_for_all_of_its_shots():
    bench = humming({"50 Hz": "1 nT"}, TRIGGER)
    place = bench.load(bench.program(bench.run([1]), np.pi / 2))
    sines = np.array([bench.lab.probabilities(place, 3, seed) @ [-1, 1] for seed in range(200)])
    swing = 2 * 28 * np.sin(np.pi * 50 * 7e-3) / 50
    assert stats.kstest(np.arcsin(sines), stats.arcsine(-swing, 2 * swing).cdf).pvalue > 1e-3
    late = bench.lab.play(np.full(10_000, place), 10**6, 7, 1e5 + np.arange(10_000) * 0.02)
    assert 2 * late["q0"].mean() - 1 == pytest.approx(sines[7], abs=0.03)


def test_a_measured_contrast_hides_neither_locked_hum_nor_a_mean_that_may_leak():
    bench = humming({"50 Hz": "1 nT"}, TRIGGER, {"hum_phase": "1 rad"}, contrast=0.9)
    assert np.angle(bench.phasor(bench.run([1]))) == pytest.approx(locked_phase(1, 50, 1), abs=1e-3)
    tables = chain(1, "ideal", "1 ms", "0 nT", contrast=0.9)
    leaky = {"std": "1 nT", "mean": "2 nT", "mean_std": "0 nT"}
    bench = Bench(tables | {"noise": [{"name": "b", "values": [1], **leaky}]})
    assert bench.phasor(bench.run([1])) == pytest.approx(np.exp(2e-3j * PER_NANOTESLA), abs=1e-4)


RETRIED = {"preparation": "heralded", "herald_probability": 0.2, "attempt_time": "1 ms"}


def test_repeated_attempts_always_succeed_but_delay_the_window_against_the_mains():
    bench = humming({"50 Hz": "0.5 nT"}, TRIGGER, {"hum_phase": "0 rad"}, n=2, **RETRIED)
    failures = np.arange(200)
    phases = 2 * locked_phase(0.5, 50, 2 * np.pi * 50 * failures * 1e-3)
    expected = 0.2 * 0.8**failures @ np.exp(1j * phases)
    readings = bench.lab.play(np.full(20_000, bench.load(bench.program(bench.run([1, 1])))), 0, 1)
    assert list(readings) == ["q0", "q1"]
    assert parities(readings, [[0, 1]]).mean() == pytest.approx(expected.real, abs=0.015)
    assert bench.phasor(bench.run([1, 1]), 20_000) == pytest.approx(expected, abs=0.015)


def without(rig, pulses, absent):
    """QuTiP's chances if these qubits are absent, and read 1. A herald comes before their loss."""
    shifts, n = rig.lab.truth @ rig.config.signal_coupling, rig.platform.qubits
    whole = rig.expected(pulses, shifts, () if rig.platform.preparation == "heralded" else absent)
    return np.bincount(np.arange(2**n) | sum(1 << (n - 1 - j) for j in absent), whole, 2**n)


@pytest.mark.parametrize("unstated", [False, True])
@pytest.mark.parametrize("preparation", PRESETS)
def test_blinking_agrees_with_qutip(preparation, unstated):
    presence = {"presence": [1, 0.6, 0.75, 1, 1, 1]}
    keys = {"simulation": {"platform": presence}} if unstated else presence
    rig = Rig(preparation, layout(preparation), False, n=6, field="90 nT", **keys)
    pulses, cases = rig.pulses(), {(): 0.45, (1,): 0.3, (2,): 0.15, (1, 2): 0.1}
    expected = sum(chance * without(rig, pulses, absent) for absent, chance in cases.items())
    assert_drawn_from(rig.play(10_000, pulses), expected)


@pytest.mark.parametrize(("preparation", "lone"), [("dipolar", 1), ("ms", 0), ("heralded", 0)])
def test_the_fringe_of_a_qubit_whose_partner_is_absent(preparation, lone):
    world = {"dropout": [{"kind": "dark", "qubits": [1]}]}
    rig = Rig(preparation, [[0, 1]], False, n=2, simulation=world)
    assert abs(parities(rig.play(4000), [[0]]).mean()) == pytest.approx(lone, abs=0.05)


def test_a_measured_contrast_includes_the_stated_presence():
    rig = Rig("heralded", [[0, 1]], False, n=2, presence=0.8, contrast=0.5)
    readings = rig.play(10_000)
    both_dark = 0.2**2
    assert parities(readings, [[0, 1]]).mean() == pytest.approx(0.5 + both_dark, abs=0.03)
    assert readings["q0"].mean() == pytest.approx(0.2 + 0.8 / 2, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "counts", "seen"),
    [("lost", (30.0, 1.0), 1.0), ("lost", (0.5, 10.0), 0.5), ("detector", (30.0, 1.0), 0.0)],
)
def test_an_absent_qubit_gives_the_background_and_a_dark_detector_nothing(kind, counts, seen):
    detector = {"readout": "counts", "counts_0": counts[0], "counts_1": counts[1]}
    rig = Rig("ms", [[0, 1]], False, n=2, simulation={"dropout": [{"kind": kind}]}, **detector)
    assert [x.mean() for x in rig.play(4000).values()] == pytest.approx([seen, seen], abs=0.05)


@pytest.mark.parametrize(
    ("dropout", "dark", "spoilt"),
    [
        ({"kind": "dark", "qubits": [4]}, [4], [1]),
        ({"kind": "detector", "qubits": [2]}, [2], [0]),
        ({"kind": "lost", "qubits": [1, 4]}, [1, 4], []),
        ({"kind": "lost"}, range(7), []),
        ({"kind": "gate", "qubits": [5]}, [], [0]),
        ({"kind": "gate"}, [], [0, 1]),
    ],
    ids=str,
)
def test_a_dropout_strikes_its_qubits_and_its_shots_and_no_others(dropout, dark, spoilt):
    world = {"dropout": [dropout | {"first": 1000, "last": 3499}]}
    rig, clean = Rig("heralded", MIXED, True, simulation=world), Rig("heralded", MIXED, True)
    found, whole = rig.play(4000), clean.play(4000)
    outside, inside = np.r_[:1000, 3500:4000], slice(1000, 3500)
    touched = {f"q{j}" for j in (*dark, *(j for group in spoilt for j in MIXED[group]))}
    for name, values in found.items():
        same = outside if name in touched else slice(None)
        assert np.array_equal(values[same], whole[name][same])
    for qubit in dark:
        assert found[f"q{qubit}"][inside].all()
    for group in spoilt:
        assert abs(parities(found, MIXED)[group, inside].mean()) < 0.07


def test_a_dark_detector_leaves_its_qubit_in_the_gate():
    world = {"dropout": [{"kind": "detector", "qubits": [0]}]}
    rig = Rig("ms", [[0, 1, 2]], False, n=3, field="90 nT", simulation=world)
    pulses = rig.pulses()
    whole = rig.expected(pulses, rig.lab.truth @ rig.config.signal_coupling)
    assert_drawn_from(rig.play(5000, pulses), np.bincount(np.arange(8) | 4, whole))


def test_a_resumed_lab_equals_an_unbroken_one_under_every_condition():
    dropouts = [{"kind": "dark", "qubits": [0], "first": 90, "last": 110}]
    dropouts += [{"kind": "gate", "first": 250}, {"kind": "detector", "qubits": [3], "last": 5}]
    world = TRIGGER | {"hum": {"b": "50 nT"}, "dropout": dropouts}
    rig = Rig("ms", MIXED, True, simulation=world, presence=0.9, gate_error=0.1)
    whole = np.array(list(rig.play(300).values()))
    for first, stop in (0, 1), (1, 100), (100, 111), (111, 300):
        lab = SimulatedLab(rig.config)
        part = lab.play(np.full(stop - first, lab.add(rig.traces())), first, 1)
        assert np.array_equal(list(part.values()), whole[:, first:stop])

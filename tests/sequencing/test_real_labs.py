"""Line triggers, absent qubits and repeated attempts, and the shortcut in the choice of cycles."""

import itertools

import numpy as np
import pytest
from scipy.special import j0

from dfs_pulses import load_config
from dfs_pulses.sequencing.contrast import (
    best_run,
    contrast_bounds,
    locked_lines,
    phase_cycle,
    predict,
    predict_groups,
    whole_period_notes,
)
from dfs_pulses.sequencing.contrast.bounds import least_losses
from dfs_pulses.sequencing.lab_time import heralding_waits, mean_shot_time, shot_times
from qutip_reference import Reference
from sequencing.tools import parities, program_of, sequencer_of, tables_of
from support import PERFECT

CYCLES = [1, 2, 4, 8, 16, 32, 64]
K = np.array([1, -0.3, -0.7])


def triggered(time, platform=PERFECT, preset="ca40", hum=None, **sensing):
    tables = tables_of(3, preset, time, platform, hum=hum or {"50 Hz": "1 nT"})
    tables["sensing"] |= {"line_trigger": "50 Hz"} | sensing
    return sequencer_of(tables)


def steady_phase(sequencer, run):
    """The complex amplitude of the phase that the only locked line adds."""
    (line,) = locked_lines(sequencer, run)
    return line.amplitudes @ sequencer.config.noise_coupling @ line.exposure


@pytest.mark.parametrize("psi", [0.3, 2.0])
def test_locked_hum_adds_its_stated_phase_and_costs_no_contrast_in_qutip(psi):
    sequencer = triggered(7e-3, hum={"150 Hz": "3 nT"})
    run = sequencer.run(K, 7e-3)
    tone = 3 * sequencer.config.noise_coupling[0], 150, psi
    labs = [Reference(program_of(sequencer, run, x), sequencer.config.platform) for x in (0, 1)]
    found = [parities(x.probabilities(0 * K, oscillating=tone), run.groups)[0] for x in labs]
    phase = (np.exp(-1j * psi) * steady_phase(sequencer, run)).real
    assert abs(phase) > 0.2
    assert found == pytest.approx(np.cos([phase, phase + 1]), abs=2e-3)
    assert predict(sequencer, run).contrast == pytest.approx(1, abs=1e-3)


def test_only_multiples_of_the_trigger_are_locked():
    sequencer = triggered(7e-3, hum={"0.15 kHz": "1 nT", "60 Hz": "1 nT", "25 Hz": "1 nT"})
    run = sequencer.run(K, 7e-3)
    assert [(x.frequency, x.of_source) for x in locked_lines(sequencer, run)] == [(150, False)]
    free = sequencer_of(tables_of(3, "ca40", 7e-3, PERFECT, hum={"60 Hz": "1 nT", "25 Hz": "1 nT"}))
    assert locked_lines(free, free.run(K, 7e-3)) == []
    expected = predict(free, free.run(K, 7e-3)).losses["hum"]
    assert predict(sequencer, run).losses["hum"] == pytest.approx(expected)


def test_lock_in_pickup_is_locked_and_goes_with_the_source():
    keys = PERFECT | {"sensitivity_std": 0.05}
    sequencer = sequencer_of(tables_of(3, "ca40", 0.01, keys, frequency=1e3, hum={"1 kHz": "9 nT"}))
    run = sequencer.run(K, 0.01)
    (line,) = locked_lines(sequencer, run)
    assert line.of_source
    assert line.exposure == pytest.approx(run.k * 0.01 * 2 / np.pi, abs=1e-6)
    assert predict(sequencer, run).contrast > 0.99  # only the pulses feel it


def test_cycles_are_chosen_for_the_total_error():
    sequencer = triggered(0.013, platform={"pulse_error": 0.03})

    def total_variance(cycles, shots):
        runs = [sequencer.run(sign * K, 0.013, cycles) for sign in (1, -1)]
        plus, minus = (steady_phase(sequencer, run) for run in runs)
        contrast = np.mean([predict(sequencer, run).contrast for run in runs])
        return 1 / shots / (contrast * j0(abs(plus + minus) / 2)) ** 2 + abs(plus - minus) ** 2 / 8

    chosen = [best_run(sequencer, K, 0.013, shots=shots)[0].cycles for shots in (10, 1e4, 1e8)]
    assert chosen == [min(CYCLES, key=lambda c: total_variance(c, n)) for n in (10, 1e4, 1e8)]
    assert chosen[0] < chosen[1] < chosen[2]
    assert best_run(sequencer, K, 0.013)[0].cycles == chosen[1]  # run.shots is 10,000
    chopped = triggered(0.013, platform={"pulse_error": 0.03}, chop=True)
    assert best_run(chopped, K, 0.013, shots=1e8)[0].cycles <= chosen[0]


@pytest.mark.parametrize(
    ("time", "sensing", "notes"), [(0.03, {}, 1), (0.04, {}, 0), (0.03, {"chop": True}, 0)]
)
def test_a_window_of_whole_periods_is_advised_where_it_removes_a_bias(time, sensing, notes):
    sequencer = triggered(time, {"sensitivity_std": 0.05}, hum={"50 Hz": "5 nT"}, **sensing)
    run, _ = best_run(sequencer, np.array([1.0, -1, 0]), time)
    found = whole_period_notes(sequencer, run)
    assert len(found) == notes
    assert all("sensing.time = 40 ms" in note for note in found)


def test_a_triggered_shot_lasts_whole_periods_and_its_program_does_not():
    sequencer = triggered(0.013)
    run = sequencer.run(K, 0.013)
    assert 0.021 < run.duration / 1e9 < 0.022
    assert sequencer.lab_time(run) == pytest.approx(0.04)
    assert shot_times(sequencer.config, [0.14, 0.1401]) == pytest.approx([0.14, 0.16])


@pytest.mark.parametrize("trigger", [{}, {"line_trigger": "50 Hz"}])
@pytest.mark.parametrize(("attempt", "chance"), [(1e-6, 2e-4), (0.007, 0.3), (1e-6, 1e-9), (1, 1)])
def test_the_mean_lab_time_is_that_of_simulated_attempts(trigger, attempt, chance):
    keys = {"attempt_time": f"{attempt} s", "herald_probability": float(chance)}
    tables = tables_of(2, "nv-cryo", 1e-4, keys)
    tables["sensing"] |= trigger
    config = load_config(tables)
    waits = heralding_waits(config, 0, 1, 100_000)
    times = shot_times(config, 0.006 + (0 if waits is None else waits))
    assert mean_shot_time(config, 0.006) == pytest.approx(times.mean(), rel=0.01)


def test_repeated_attempts_need_no_herald_and_count_hum_both_ways():
    sequencer = triggered(7e-3, PERFECT | {"attempt_time": "1 us"}, "nv-cryo")
    platform, run = sequencer.config.platform, sequencer.run(K, 7e-3)
    assert platform.herald_rate == 1
    assert platform.measurements == ("q0", "q1", "q2")
    for shot in (sequencer.schedule(run, 0), sequencer.reference(1)):
        assert "herald" not in {pulse.line for pulse in shot.pulses} | {*platform.channels}
    swing = abs(steady_phase(sequencer, run))
    assert predict(sequencer, run).losses["hum"] == pytest.approx(-np.log(j0(swing)))
    assert swing > 0.1


@pytest.mark.parametrize("size", range(1, 18))
def test_the_phase_cycle_keeps_each_parity_and_cancels_lone_fringes(size):
    platform = load_config(tables_of(size + 3, "nv-cryo", 1e-4, {"presence": 0.7})).platform
    groups = [range(size), [size, size + 2]]
    cycle = phase_cycle(platform, groups)
    assert len(cycle) == min(8, 2 ** max(1, size - 1))
    assert cycle[0] == ()
    for group in groups:
        assert all(len({*group} & {*turned}) % 2 == 0 for turned in cycle)
        most_absent = len(group) - 1 if len(group) <= 4 else 1
        for count in range(1, most_absent + 1):
            for left in itertools.combinations(group, len(group) - count):
                assert sum((-1) ** len({*left} & {*turned}) for turned in cycle) == 0


def test_presence_scales_the_contrast_and_no_key_needs_no_cycle():
    keys = PERFECT | {"groups": [[0, 2], [1]]}
    sequencer = sequencer_of(tables_of(3, "nv-cryo", 1e-4, keys | {"presence": [0.7, 0.9, 0.8]}))
    found = predict_groups(sequencer, sequencer.run(K, 1e-4))
    assert [x.quiet_contrast for x in found] == pytest.approx([0.56, 0.9])
    assert phase_cycle(load_config(tables_of(3, "nv-cryo", 1e-4, keys)).platform, [[0, 2]]) == [()]


@pytest.mark.parametrize("seed", range(12))
def test_the_floors_hold_and_skip_no_better_count_of_cycles(seed):
    generator = np.random.default_rng(seed)
    preset, time = [("ca40", 0.01), ("nv-room", 2e-4), ("yb171", 3e-4)][seed % 3]
    groups = [[0, 1, 2], [4, 5, 6, 7]] if seed % 2 else [list(range(8))]
    size = generator.uniform(0.1, 1.5) / (176 * time)  # nT; 176 rad/s is the shift of 1 nT
    noise = {"std": f"{size} nT", "correlation_time": f"{time * generator.uniform(1, 30)} s"}
    noise["hum"] = {f"{generator.uniform(0.3, 9) / time} Hz": f"{size} nT"}
    keys = {"groups": groups, "dephasing_time": f"{9 * time} s", "grid": "20 ns"}
    sequencer = sequencer_of(tables_of(8, preset, time, keys, **noise))
    vertices = np.array([[1, -1, 0, 0, 1, 1, -1, -1], [0.4, -1, 0.6, 0, -1, -0.2, 1, 0.2]])
    floors = least_losses(sequencer, sequencer.flips_for(None), vertices, time, CYCLES)
    bounds = contrast_bounds(sequencer, vertices, time)
    for k, floor, bound in zip(vertices, floors, bounds, strict=True):
        runs = [[sequencer.run(sign * k, time, cycles) for sign in (1, -1)] for cycles in CYCLES]
        found = np.array([[predict_groups(sequencer, run) for run in pair] for pair in runs])
        contrast = np.vectorize(lambda x: x.contrast)(found)
        assert np.all(floor <= -np.log(contrast))
        assert np.all(contrast <= bound)
        if preset != "nv-room":  # the floors leave out what dipolar neighbours cost
            assert bound == pytest.approx(contrast.max(axis=(0, 1)), rel=0.03)
        information = contrast.mean(axis=1) ** 2 @ [len(group) ** 2 for group in groups]
        information[np.vectorize(lambda x: x.fragile)(found).any(axis=(1, 2))] = 0
        chosen = CYCLES.index(best_run(sequencer, k, time)[0].cycles)
        assert information[chosen] >= information.max() * (1 - 3e-4)

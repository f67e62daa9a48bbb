"""The forecast against closed forms, and against brute force that shares no code with it."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import dfs_pulses
from dfs_pulses import load_config
from dfs_pulses.experiment.vertices import runs
from dfs_pulses.forecast.unentangled import unentangled_cost
from dfs_pulses.forecast.unentangled.joint_outcomes import JointOutcomes
from dfs_pulses.forecast.unentangled.sensors import LoneSensors
from dfs_pulses.planning import dfs_vertices, optimize
from dfs_pulses.sequencing.contrast import best_run
from dfs_pulses.sequencing.schedule import sequencer_for
from forecast.labs import RAD_PER_NT, T, array
from support import example


def ions(n):
    return array(np.linspace(-1, 1, n), (1, 2), {0: {"std": "20 nT"}}, preset="ca40")


def arguments(tables, efficiency=1.0):
    """The config, its sequencer, the ideal vertices and rates, and the readouts' efficiencies."""
    config = load_config(tables)
    grid = round(config.platform.grid * 1e9)
    design = optimize(config.signal_coupling, config.noise_coupling, config.weights)
    own = np.full(config.qubits, efficiency)
    return config, sequencer_for(config, grid, grid), design.vertices, design.rates, own


def unentangled(tables, efficiency=1.0):
    config, sequencer, vertices, _, own = arguments(tables, efficiency)
    return unentangled_cost(config, sequencer, vertices, own)


def cost_of(tables):
    plan = dfs_pulses.plan(tables)
    return plan.merit * plan.shot_duration


def forecast(tables):
    return dfs_pulses.plan(tables).outlook.forecast


def brute_fisher(contrasts, phases, noise_phases, weights):
    """About each qubit's phase, from all outcomes averaged over `noise_phases` (nodes, n)."""
    outcomes = np.array(list(product((1, -1), repeat=len(phases))))[:, None]
    angles = phases + noise_phases
    each = (1 + outcomes * contrasts * np.cos(angles)) / 2
    joint = each.prod(axis=2) * weights
    slopes = np.einsum("xv,xvj->xj", joint, -outcomes * contrasts * np.sin(angles) / 2 / each)
    return slopes.T / joint.sum(axis=1) @ slopes


def test_the_joint_information_is_that_of_every_outcome_averaged_over_noise_and_hum():
    noises = {0: {"std": "1.1 nT", "hum": {"50 Hz": "2 nT"}}, 1: {"std": "0.9 nT"}}
    x, scaling = np.array([-1, -0.3, 0.4, 1.2]), np.array([1, 0.7, 0.9, 0.5])
    config, sequencer, *_ = arguments(array(x, [2], noises, coherence_time="30 ms"))
    nodes, chances = np.polynomial.hermite_e.hermegauss(24)
    starts = np.arange(24) / 24 / 50
    hum = 2 * (np.sin(100 * np.pi * (starts + T)) - np.sin(100 * np.pi * starts)) / (100 * np.pi)
    uniform, gradient, swing = np.reshape(np.meshgrid(nodes, nodes, hum), (3, -1, 1))
    weights = np.prod(np.meshgrid(chances, chances, np.ones(24)), axis=0).ravel()
    noise_phases = RAD_PER_NT * scaling * (1.1 * T * uniform + swing + 0.9 * T * gradient * x)
    phases = np.array([0.3, 1.9, 2.4, -0.8])
    expected = brute_fisher(np.exp(-T / 30e-3), phases, noise_phases, weights / weights.sum())

    sensors, outcomes = LoneSensors(config, sequencer, np.ones(4)), JointOutcomes(4)
    survival = sensors.survival(outcomes.beats, T, scaling)
    amplitudes = outcomes.amplitudes(sensors.contrasts(T, scaling), survival)
    assert outcomes.fisher(amplitudes, phases) == pytest.approx(expected, abs=1e-6)


def test_the_gradients_that_guide_the_search_match_differences():
    noises = {0: {"std": "1 nT", "hum": {"50 Hz": "1 nT"}}}
    config, sequencer, *_ = arguments(array([-1, 0.2, 1], [1], noises, dephasing_time="9 ms"))
    sensors, outcomes = LoneSensors(config, sequencer, np.ones(3)), JointOutcomes(3)
    point = np.random.default_rng(1).uniform(0.3, 1, 12)

    def inputs(point):
        scaling, phases, shapes = point[:3], point[3:6], point[6:].reshape(3, 2)
        survival = sensors.survival(outcomes.beats, T, scaling)
        return outcomes.amplitudes(sensors.contrasts(T, scaling), survival), phases, shapes

    found = outcomes.gradients(*inputs(point))
    by_scaling = sensors.by_scaling(outcomes.beats, T, point[:3], found.by_log_amplitudes)
    differences = [
        (outcomes.score(*inputs(point + step)) - outcomes.score(*inputs(point - step))) / 2e-6
        for step in 1e-6 * np.eye(12)
    ]
    gradient = [*by_scaling, *found.by_phases, *found.by_shapes.ravel()]
    assert gradient == pytest.approx(differences, abs=1e-7)


@pytest.mark.parametrize("std", [0.5, 2, 50])
def test_no_phases_or_time_found_by_brute_force_beat_the_baseline(std):
    x = np.array([-1, -0.4, 0.3, 1])
    tables = array(x, (1, 2), {0: {"std": f"{std} nT"}}, coherence_time="7 ms")
    tables["platform"]["cooling_time"] = "1 ms"
    circle, shapes = np.arange(-32, 32) * np.pi / 32, RAD_PER_NT * x ** np.c_[[1, 2, 0]]

    def log_cost(point):
        time = min(T, math.exp(point[0]))
        wrapped = (circle + 2 * np.pi * np.c_[-40:41]) / (RAD_PER_NT * std * time)
        weights = np.exp(-(wrapped**2) / 2).sum(axis=0)
        fisher = brute_fisher(
            np.exp(-time / 7e-3), point[1:], np.c_[circle], weights / sum(weights)
        )
        covariance = np.linalg.inv(shapes @ fisher @ shapes.T + 1e-7 * np.eye(3)) / time**2
        return math.log(covariance[:2, :2].trace() * (time + 1e-3))

    starts = np.c_[np.full(6, math.log(3e-3)), np.random.default_rng(1).uniform(0, np.pi, (6, 4))]
    brute = math.exp(min(minimize(log_cost, start, tol=1e-3).fun for start in starts))
    cost, is_bound = unentangled(tables)
    assert not is_bound
    assert 0.9 * brute < cost < 1.002 * brute  # it may also mix settings, and use flips


def test_the_ion_chain_is_about_three_times_faster_than_unentangled_ions():
    config, sequencer, vertices, *_ = arguments(example())
    in_pulses = best_run(sequencer, vertices[0], T)[1].losses["fields during pulses"]
    gain = dfs_pulses.plan(config).to_dict()["gain"]["unentangled"]
    # 2.9 is from the 16 outcomes' Fisher information, against GHZ runs without that loss.
    assert gain == pytest.approx(2.9 * math.exp(-2 * in_pulses), abs=0.06)


@pytest.mark.parametrize(
    "platform", [{}, {"sensitivity": ["28 GHz/T", "56 GHz/T", "28 GHz/T"]}], ids=["flips", "none"]
)
def test_three_qubits_under_two_strong_noises_keep_one_beat_of_a_quarter_contrast(platform):
    # With equal sensitivities, flips must halve the outer couplings for the beat to survive.
    tables = array([-1, 0, 1], [2], {0: {"std": "1 uT"}, 1: {"std": "1 uT"}}, **platform)
    assert unentangled(tables)[0] == pytest.approx(16 * cost_of(tables), rel=0.01)


def test_larger_arrays_may_form_small_protected_groups():
    x = np.array([-1, -0.83, -0.2, 0.11, 0.57, 1])
    tables = array(x, [2], {0: {"std": "10 uT"}, 1: {"std": "10 uT"}})
    information = 0
    for a, b, c in (x[[0, 2, 5]], x[[1, 3, 4]]):
        k = np.array([c - b, a - c, b - a]) / (c - a)
        information += (RAD_PER_NT * k @ np.array([a, b, c]) ** 2 / 4) ** 2 * T
    assert unentangled(tables)[0] < 1.01 / information


@pytest.mark.parametrize("std", ["0.01 nT", "1 nT", "30 nT"])
def test_the_floor_of_a_large_array_is_below_the_exact_cost(std, monkeypatch):
    tables = array(np.linspace(-1, 1, 5), (1, 2), {0: {"std": std}}, preset="ca40")
    exact, _ = unentangled(tables)
    monkeypatch.setattr("dfs_pulses.forecast.unentangled.cost._MOST_EXACT_QUBITS", 4)
    floor, is_bound = unentangled(tables)
    assert is_bound
    assert floor <= exact
    assert (exact < 1.01 * floor) == (std == "0.01 nT")


@pytest.mark.parametrize(("noise", "is_bound"), [({}, False), ({"std": "20 nT"}, True)])
def test_the_floor_is_a_least_squares_fit_at_the_best_time(noise, is_bound):
    x = np.linspace(-1, 1, 40)
    tables = array(x, (1, 2), {0: noise}, coherence_time="4 ms", dephasing_time="3 ms")
    tables["platform"]["cooling_time"] = "1 ms"
    shapes = RAD_PER_NT * x ** np.c_[[1, 2, 0]]
    per_qubit = minimize_scalar(
        lambda t: (t + 1e-3) / t**2 * np.exp(2 * t / 4e-3 + 2 * (t / 3e-3) ** 2),
        bounds=(1e-5, T),
        options={"xatol": 1e-8},
    ).fun
    expected = np.linalg.inv(shapes @ shapes.T)[:2, :2].trace() * per_qubit / 0.9
    assert unentangled(tables, efficiency=0.9) == (pytest.approx(expected, rel=1e-3), is_bound)


def test_a_one_sided_readout_is_used_at_its_best_phase():
    # If only |1⟩ is misread, with the chance ε, a qubit keeps 1 - ε near the dark fringe.
    perfect, _ = unentangled(array([-1, 1], [1], {}))
    lossy, _ = unentangled(array([-1, 1], [1], {}, readout_error_1=0.6), efficiency=0.4 / 1.6)
    assert lossy == pytest.approx(perfect / 0.4, rel=1e-3)


def test_unentangled_qubits_pay_for_no_gate_herald_shared_detector_or_ghz_contrast():
    noises = {0: {"std": "20 nT"}}
    plain, _ = unentangled(array([-1, 0, 1], [1], noises))
    gate = {"gate_error": 0.3, "gate_time": "9 ms", "contrast": 0.2}
    herald = {"preparation": "heralded", "herald_probability": 0.1}
    assert unentangled(array([-1, 0, 1], [1], noises, **gate, **herald)) == (plain, False)
    assert unentangled(array([-1, 0, 1], [1], noises, detectors=[[0, 1]])) == (plain, True)


def test_chopping_and_checks_slow_the_baselines_as_they_do_the_plan():
    tables = ions(4)
    plain = forecast(tables).gains(cost_of(tables))
    tables["sensing"] |= {"chop": True, "check_share": 0.2}
    assert forecast(tables).gains(cost_of(tables)) == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize(
    ("noise", "is_bound"),
    [
        ({"std": "1 uT"}, False),  # steady within a shot, so the train rejects it
        ({"hum": {"50 Hz": "1 uT"}}, True),
        ({"hum": {"2 kHz": "100 uT"}}, False),  # pickup is locked, and does not dephase
    ],
)
def test_lock_in_costs_unentangled_qubits_its_own_factor(noise, is_bound):
    steady, _ = unentangled(array([-1, 1], [1], {0: {}}))
    tables = array([-1, 1], [1], {0: noise}, 5.3e-3, {"frequency": "2 kHz"}, dephasing_time="1 us")
    expected = steady * (np.pi / 2) ** 2
    assert unentangled(tables) == (pytest.approx(expected, rel=0.03), is_bound)


def test_a_lock_in_forecast_counts_whole_periods_and_the_played_k():
    tables = array([-1, 1], [1], {0: {}}, 2.3e-3, {"frequency": "1 kHz"}, coherence_time="20 ms")
    tables["platform"]["pi_time"] = "150 us"
    config, sequencer, vertices, *_ = arguments(tables)

    def cost(periods):
        run, prediction = best_run(sequencer, vertices[0], periods / 1e3)
        slope = 2 / np.pi * config.signal_coupling[0] @ run.k * run.time
        return run.duration / 1e9 / (slope * prediction.contrast) ** 2

    found = forecast(tables)
    assert found.best_time == pytest.approx(min(range(2, 20), key=cost) / 1e3)
    assert found.one_at_a_time == pytest.approx(cost(2))


def test_hum_of_one_frequency_has_one_phase_in_all_sources():
    hum = {"hum": {"50 Hz": "1 uT"}}
    config, sequencer, *_ = arguments(array([-1, 0, 1], [2], {0: hum, 1: hum}))
    survival = LoneSensors(config, sequencer, np.ones(3)).survival(np.eye(3), T, np.ones(3))
    assert survival[0] == pytest.approx(1)  # 1 + x vanishes there
    assert abs(survival[1:]).max() < 0.05


def test_one_signal_at_a_time_gets_the_best_of_all_its_runs_but_schedules_few(monkeypatch):
    noises = {0: {"std": "8 nT", "correlation_time": "20 ms"}}
    x = [-1, -0.8, -0.35, -0.1, 0.3, 0.45, 0.9]
    plan = dfs_pulses.plan(array(x, (1, 2), noises, T, {"cycles": 2}, preset="ca40"))
    config, sequencer = plan.config, plan.experiment.sequencer
    slopes, costs, candidates = config.signal_coupling * T, [], 0
    for own, other in (slopes, slopes[::-1]):
        vertices = dfs_vertices([other, *config.noise_coupling])
        played = [best_run(sequencer, k, T) for k in vertices]
        candidates += len(played)
        costs.append(1 / max((p.contrast * own @ r.k) ** 2 / r.duration * 1e9 for r, p in played))
    calls = []
    monkeypatch.setattr(runs, "best_run", lambda *a: calls.append(a) or best_run(*a))
    found = plan.outlook.forecast.one_at_a_time * plan.experiment.readout.efficiency
    assert found == pytest.approx(np.sum(np.sqrt(costs)) ** 2, rel=1e-3)
    assert len(calls) < candidates / 2


@pytest.mark.parametrize("time", [1e-6, 0.02, 0.3])
def test_the_best_time_is_found_from_far_on_either_side(time):
    tables = array([-1, 1], [1], {0: {}}, time, coherence_time="40 ms")
    assert forecast(tables).best_time == pytest.approx(40e-3 / 4, rel=0.02)


def test_one_signal_at_a_time_gets_groups_of_its_own():
    tables = array(np.linspace(-1, 1, 7), (1, 2), {0: {}}, gate_error=0.25, groups="auto")
    alone = []
    for own, other in ((1, 2), (2, 1)):
        single = array(np.linspace(-1, 1, 7), [own], {0: {}, other: {}})
        alone.append(cost_of(single | {"platform": tables["platform"]}))
    assert forecast(tables).one_at_a_time == pytest.approx(np.sum(np.sqrt(alone)) ** 2, rel=1e-3)
    tables["platform"]["largest_group"] = 2  # a pair cannot cancel the noise and a signal too
    tables["array"]["positions"] = [-1, -0.2, 0.5, 2]
    assert forecast(tables).one_at_a_time == math.inf


def test_one_signal_at_a_time_cannot_win_by_a_bias_that_it_lets_in():
    noises = {0: {}, 3: {"std": "0.1 nT", "mean_std": "0.5 nT"}}
    tables = array([-1, -0.7, -0.1, 0.3, 0.8, 1], (1, 2), noises)
    assert 0.99 < forecast(tables).one_at_a_time / cost_of(tables) < 3


def test_the_best_time_of_groups_is_that_of_their_own_size():
    tables = array([-2, -1, 1, 2], [1], {0: {}}, coherence_time="40 ms", groups=[[0, 3], [1, 2]])
    assert forecast(tables).best_time == pytest.approx(40e-3 / 4, rel=0.02)


def test_unentangled_sensors_need_not_fit_the_mean_of_a_source_that_may_leak():
    tables = array([1, 2], [0], {0: {"std": "1 pT", "mean_std": "0 nT"}})
    assert forecast(tables).unentangled == pytest.approx(1 / (2 * RAD_PER_NT**2 * T), rel=0.01)

"""From a config's keys to the planner's objective, against closed forms and brute force."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import dfs_pulses
from dfs_pulses import InputError
from forecast.labs import RAD_PER_NT, T, array
from support import assert_recovers, example

SLOPE = RAD_PER_NT * T  # rad per nT, at k = 1
LEAKY = {"std": "1 nT", "mean_std": "0 nT"}


def test_fixed_pairs_add_their_information_and_each_has_its_own_herald_and_readout():
    errors = [0.0, 0.1, 0.0, 0.0, 0.0]
    platform = {"preparation": "heralded", "herald_probability": 0.5, "gate_error": 0.2}
    platform |= {"readout_error_0": errors, "readout_error_1": errors}
    plan = dfs_pulses.plan(
        array([-2, -1, 1, 2, 9], [1], {0: {}}, groups=[[0, 3], [1, 2]], **platform)
    )
    assert plan.groups == [[[0, 3], [1, 2]]]
    assert plan.contrast == pytest.approx([0.8, 0.8])
    assert plan.to_dict()["readout_efficiencies"] == pytest.approx([1, 0.64])
    assert 1 / plan.merit == pytest.approx(0.5 * (0.8 * SLOPE) ** 2 * (16 + 4 * 0.64), rel=1e-4)
    assert plan.lower_bound == pytest.approx(plan.merit, rel=1e-3)


def test_the_chosen_pairs_are_the_best_of_all_and_avoid_a_poor_readout():
    x, kept = np.array([-3, -2, -0.5, 1, 2.5]), np.array([0.04, 1, 1, 1, 1])
    errors = ((1 - kept**0.5) / 2).tolist()
    tables = array(x, [1], {0: {}}, largest_group=2, readout_error_0=errors, readout_error_1=errors)
    worth = {x_: np.ptp(x[[*x_]]) ** 2 * kept[[*x_]].prod() for x_ in combinations(range(5), 2)}
    best = max(worth[a] + worth[b] for a, b in combinations(worth, 2) if not {*a} & {*b})
    plan = dfs_pulses.plan(tables)
    assert 1 / plan.merit == pytest.approx(best * SLOPE**2, rel=1e-4)
    assert plan.flip_times[0][0] == []


def test_dipolar_groups_are_neighbours():
    platform = {"preparation": "dipolar", "dipolar_coupling": "20 Hz", "gate_error": 0.4}
    plan = dfs_pulses.plan(array(range(6), [1], {0: {}}, groups="auto", **platform))
    assert all(np.ptp(group) == len(group) - 1 for groups in plan.groups for group in groups)


def test_a_product_state_has_its_contrast_and_a_measured_one_replaces_it():
    tables = array([-2, -1, 1, 2], [1], {0: {"std": "1 uT"}}, preparation="product")
    assert dfs_pulses.plan(tables).contrast == pytest.approx([1 / 8], rel=0.02)
    tables["platform"] |= {"groups": [[0, 3], [1, 2]], "contrast": 0.4}
    plan = dfs_pulses.plan(tables)
    assert 1 / plan.merit == pytest.approx(20 * (0.4 * SLOPE) ** 2, rel=1e-4)
    assert plan.lower_bound == pytest.approx(plan.merit, rel=1e-3)


@pytest.mark.parametrize("groups", [{"groups": [[0, 1], [2, 3]]}, {"largest_group": 2}])
def test_groups_too_small_for_the_noise_are_refused(groups):
    with pytest.raises(InputError, match=r"(too small|needs 3 sensors).*`std` and `mean_std`"):
        dfs_pulses.plan(array([-2, -1, 1, 3], [2], {0: {}, 1: {}}, **groups))


def test_slow_gates_make_the_planner_prefer_short_shots():
    def plan(gate_time):
        tables = array(np.linspace(-1, 1, 6), [1], {0: {}}, groups="auto", gate_error=0.25)
        tables["platform"]["gate_time"] = gate_time
        return dfs_pulses.plan(tables)

    quick, slow = plan("1 us"), plan("50 ms")
    run = slow.experiment.sequencer.run(quick.vertices[0], T, 1, quick.groups[0])
    assert len(slow.groups[0]) < len(quick.groups[0])
    assert slow.merit * slow.shot_duration < 0.8 * quick.merit * run.duration / 1e9
    assert slow.lower_bound == pytest.approx(quick.lower_bound)


@pytest.mark.parametrize("groups", [[[0, 2, 4, 6, 8], [1, 3, 5], [7, 9]], "auto"])
def test_each_group_of_a_check_feels_nothing_that_is_listed(groups):
    x = np.linspace(-1, 1.3, 10)
    tables = array(x, [1], {0: {}}, T, {"check_share": 0.2}, groups=groups, gate_error=0.5)
    experiment = dfs_pulses.plan(tables).experiment
    exposure = experiment.exposure[experiment.model.checks] / T
    assert np.abs(exposure @ np.c_[x, x**0]).max() < 1e-5
    assert np.linalg.matrix_rank(exposure, 1e-3) >= 3


def test_pairs_have_no_room_for_checks():
    tables = array([-2, -1, 1, 2], [1], {0: {}}, T, {"check_share": 0.2}, largest_group=2)
    assert "The groups have no spare dimension" in " ".join(dfs_pulses.plan(tables).warnings)


@pytest.mark.parametrize(
    ("noise", "rms"),
    [
        ({}, 3),
        ({"correlation_time": "1 ms"}, 3 * np.sqrt(2 * (5 + np.expm1(-5))) / 5),
        ({"std": "1 fT", "hum": {"50 Hz": "6 nT"}}, None),
    ],
)
def test_a_lone_sensor_lets_in_as_much_noise_as_pays(noise, rms):
    """It learns k² exp(-(kσ)²) for the rms phase σ, which is most at k = 1 / σ."""
    tables = array([1], [1], {0: {"std": "3 nT", "mean_std": "0 nT"} | noise}, T, {"chop": True})
    plan = dfs_pulses.plan(tables)
    phase = SLOPE * (rms or 6 * np.sinc(50 * T) / np.sqrt(2))
    assert abs(plan.vertices[0, 0]) == pytest.approx(1 / phase, rel=0.08)
    assert plan.merit == pytest.approx(
        4 * np.e * (phase / SLOPE) ** 2, rel=0.2
    )  # J₀ is no Gaussian
    assert plan.experiment.record.lower_bound <= plan.merit * (1 + 1e-6)


def test_t2_star_makes_a_full_coupling_dear_once_the_new_keys_are_used():
    tables = array([-1, 1, 5], [1], {0: {}}, dephasing_time="5 ms", groups=[[0, 1]])
    assert np.abs(dfs_pulses.plan(tables).vertices[0]) == pytest.approx([0.5, 0.5, 0], abs=1e-3)


def two_sensors(**noise):
    """k = (1, -1) cancels the noise, and a larger k₂ gains signal."""
    tables = array([1, 0.8], [1], {0: {"std": "0.5 nT", **noise}})
    return tables | {"run": {"shots": 1000}}


@pytest.mark.parametrize(
    ("noise", "steady"),
    [({"mean_std": "0.03 nT"}, 0.03), ({"mean_std": "0 nT", "correlation_time": "10 ms"}, None)],
)
def test_the_total_error_is_least_at_the_campaigns_length(noise, steady):
    tables = two_sensors(**noise)
    plan, variance = dfs_pulses.plan(tables), 0.25 * (1 if steady else 0.85)
    bias = steady or 0.5 * np.sqrt(2 * 10e-3 / (1000 * T))

    def total(k):
        leak, signal = 1 + k, 1 + 0.8 * k
        scatter = np.exp(variance * (SLOPE * leak) ** 2) / SLOPE**2
        return (scatter / 1000 + (bias * leak) ** 2) / signal**2

    best = minimize_scalar(total, bounds=(-1, 1))
    found = plan.merit / 1000 + plan.systematic["s1"] ** 2
    assert found == pytest.approx(best.fun, rel=0.02)
    assert plan.budget["leak of n0"]["s1"] == plan.systematic["s1"] > 0


def test_a_longer_campaign_lets_less_through():
    plan = dfs_pulses.plan(two_sensors(mean_std="0.03 nT"))
    shots = plan.outlook.shots_to_plan_for({"s1": 1e-4})
    longer = dfs_pulses.plan(two_sensors(mean_std="0.03 nT") | {"run": {"shots": shots}})
    assert shots > 10**7
    assert abs(sum(longer.vertices[0])) < 0.1 * abs(plan.vertices.sum())
    assert "raise run.shots" in next(plan.outlook.out_of_reach({"s1": 1e-4}))


def test_chopping_and_lock_in_make_steady_parts_harmless():
    free = dfs_pulses.plan(two_sensors(mean_std="0 nT"))
    tables = two_sensors(mean_std="50 nT")
    chopped = dfs_pulses.plan(tables | {"sensing": {"time": "5 ms", "chop": True}})
    assert chopped.vertices == pytest.approx(free.vertices, abs=1e-3)
    locked = dfs_pulses.plan(tables | {"sensing": {"time": "5 ms", "frequency": "2 kHz"}})
    assert np.abs(locked.vertices.sum()) == pytest.approx(2)
    assert chopped.systematic == locked.systematic == {"s1": 0}


def test_more_sources_than_sensors_need_a_mean_std():
    x, powers = np.array([0.5, 0.9, 1.4]), [0, 2, 3, 4]
    with pytest.raises(InputError, match="cancelled exactly unless it has `mean_std`"):
        dfs_pulses.plan(array(x, [1], {p: {"std": "1 nT"} for p in powers}))
    noise = SLOPE * x ** np.c_[powers]
    best = minimize(
        lambda k: np.sum((noise @ k) ** 2) - np.log((SLOPE * x @ k) ** 2),
        x / 9,
        bounds=[(-1, 1)] * 3,
    )
    plan = dfs_pulses.plan(array(x, [1], dict.fromkeys(powers, LEAKY)))
    assert plan.merit == pytest.approx(np.exp(best.fun), rel=1e-3)


def test_a_stated_mean_is_subtracted_and_an_unknown_one_cannot_wrap_the_ladder():
    tables = two_sensors(mean="30 nT", mean_std="0 nT")
    tables["simulation"] = {"truth": {"s1": "0.3 nT"}}
    assert_recovers(dfs_pulses.run(tables, seed=1))
    tables = array([1], [1], {0: {"std": "0.1 nT", "mean_std": "2 nT"}})
    tables["signal"][0]["range"] = "0.1 nT"
    tables["simulation"] = {"truth": {"s1": "0 nT"}, "noise_mean": {"n0": "-6 nT"}}
    result = dfs_pulses.run(tables, shots=1000, seed=1)
    assert result.estimate["s1"] == pytest.approx(-6, abs=4 * result.std["s1"])


def test_the_far_sources_reach_the_convex_optimum():
    tables = example("far-sources", simulation={})
    tables["platform"] = {"preset": "ideal", "sensitivity": "28 GHz/T"}
    for noise in tables["noise"]:
        noise["mean_std"] = "0 nT"
    plan = dfs_pulses.plan(tables)
    signal, noise = plan.config.signal_coupling[0] * T, 6 * plan.config.noise_coupling * T
    best = minimize(
        lambda k: np.sum((noise @ k) ** 2) - np.log((signal @ k) ** 2),
        signal - signal.mean(),
        jac=lambda k: 2 * noise.T @ noise @ k - 2 * signal / (signal @ k),
        bounds=[(-1, 1)] * 8,
        method="SLSQP",
        tol=1e-12,
    ).fun
    assert plan.merit == pytest.approx(np.exp(best), rel=1e-3)
    assert plan.lower_bound == pytest.approx(plan.merit, rel=1e-3)

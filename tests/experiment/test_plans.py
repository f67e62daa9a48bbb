import numpy as np
import pytest
from scipy.optimize import linprog

import dfs_pulses
from dfs_pulses import InputError
from support import PERFECT, ROOT, assert_recovers, chain, example

CLEAN = PERFECT | {"readout": "bits", "readout_error_0": 0.0, "readout_error_1": 0.0}


def pair(time="1 ms", **platform):
    """Two sensors that measure their difference. The only vertex is (1, -1)."""
    return {
        "signal": [{"name": "d", "unit": "nT", "values": [1, -1], "range": "1 pT"}],
        "noise": [{"name": "uniform", "values": [1, 1]}],
        "sensing": {"time": time},
        "platform": {"preset": "ca40", **CLEAN, **platform},
    }


def test_values_alone_are_planned_in_natural_units():
    plan = dfs_pulses.plan({"signal": [{"name": "a", "values": [1, -2, 1]}]})
    assert plan.merit == pytest.approx(1 / (2 * 4) ** 2)
    assert plan.lower_bound == pytest.approx(plan.merit)


def test_errors_in_lab_units_follow_the_closed_form():
    plan = dfs_pulses.plan(pair(gate_error=0.3, readout_error_0=0.1, readout_error_1=0.1))
    error = 1 / (2 * np.pi * 28 * 1e-3 * 2) / 0.7 / 0.8**2
    figures = plan.to_dict()
    assert figures["error_per_shot"]["d"] == pytest.approx(error, rel=1e-4)
    played = np.mean([float(program.duration) for program in plan.programs()]) / 1e9
    assert figures["error_per_root_hz"]["d"] == pytest.approx(error * played**0.5, rel=1e-4)
    assert 1 < plan.shots_for("1 pT") / (error / 1e-3) ** 2 < 1.1  # 16 phases miss the very slope


def test_the_best_time_is_best():
    def cost(seconds):
        plan = dfs_pulses.plan(pair(f"{seconds} s", coherence_time="40 ms"))
        return plan.merit * plan.shot_duration

    best = dfs_pulses.plan(pair(coherence_time="40 ms")).to_dict()["best_time"]
    assert cost(best) < min(cost(0.9 * best), cost(1.1 * best))
    assert 10e-3 < best < 20e-3  # T2 / 2n without dead time, and T2 / n with nothing else


def test_entangling_two_sensors_halves_the_time_and_quarters_it_under_noise():
    tables = pair(gate_time="10 ns")
    assert dfs_pulses.plan(tables).to_dict()["gain"] == pytest.approx(
        {"unentangled": 2, "one_at_a_time": 1}, rel=2e-3
    )
    tables["noise"][0]["std"] = "100 nT"
    # The parity of the two outcomes survives the noise, with a contrast of one half.
    assert dfs_pulses.plan(tables).to_dict()["gain"]["unentangled"] == pytest.approx(4, rel=0.01)


def test_a_loss_against_unentangled_sensors_is_said():
    assert "so it is the better way" in repr(dfs_pulses.plan(pair(gate_error=0.5)))


def test_one_signal_at_a_time_costs_what_linear_programs_say():
    plan = dfs_pulses.plan(example("paper-hexagon"))
    signals, noise = plan.config.signal_coupling, plan.config.noise_coupling
    slopes = [
        -linprog(-own, A_eq=[other, *noise], b_eq=[0, 0, 0], bounds=(-1, 1)).fun
        for own, other in (signals, signals[::-1])
    ]
    merit = sum(1 / slope for slope in slopes) ** 2
    assert plan.to_dict()["gain"]["one_at_a_time"] == pytest.approx(merit / plan.merit, rel=1e-5)


@pytest.mark.slow
def test_rates_are_the_best_per_second_for_uneven_contrast_and_duration():
    tables = example("yb-moving-noise", sensing={"cycles": 2}, platform={"pi_time": "400 us"})
    tables["array"]["positions"] = [-9, -7, -1, 2, 9]
    tables["signal"] = [
        {"name": f"x{p}", "profile": f"(x / 10)**{p}", "unit": "nT", "range": "1 pT"}
        for p in (2, 3)
    ]
    plan = dfs_pulses.plan(tables | {"simulation": {}})
    slopes = plan.vertices @ plan.config.signal_coupling.T * plan.contrast[:, None]
    seconds = np.array([fringe.duration for fringe in plan.experiment.record.fringes])

    def cost(rates):
        return np.trace(np.linalg.inv(slopes.T * rates @ slopes)) * (rates @ seconds)

    nearby = plan.rates * np.exp(np.random.default_rng(1).normal(0, 0.05, (500, len(seconds))))
    assert np.ptp(plan.contrast) > 0.01
    assert cost(plan.rates) <= min(map(cost, nearby)) * (1 + 1e-5)


def test_plain_room_temperature_readout_is_called_hopeless():
    tables = example("nv-room") | {"platform": {"preset": "nv-room"}}
    plan = dfs_pulses.plan(tables)
    # Each sensor keeps (0.0178 - 0.0145)² / 2 (0.0178 + 0.0145), to first order in the counts.
    assert plan.to_dict()["readout_efficiency"] == pytest.approx(2.84e-8, rel=0.01)
    assert plan.shots_for("10 nT") > 1e9
    assert "shots" in " ".join(plan.warnings)


def test_a_hidden_signal_is_refused_by_name():
    tables = example()
    tables["signal"][1]["profile"] = "3"
    with pytest.raises(InputError, match=r"(?s)'curvature'.*'uniform'"):
        dfs_pulses.plan(tables)


def test_a_nuisance_signal_biases_nothing():
    tables = example(objective={"weights": [1, 0]})
    tables["array"]["positions"] = [-7, -1, 2, 4]
    result = dfs_pulses.run(tables, shots=3000, seed=1)
    assert abs(result.estimate["gradient"] - 0.2) < 3.5 * result.std["gradient"] < 0.06


def test_singular_weights_measure_just_their_combination():
    tables = example(objective={"weights": [[1, 2], [2, 4]]})
    tables["signal"][1]["profile"] = "2 * x / 5"
    result = dfs_pulses.run(tables, shots=3000, seed=1)
    value, std = result.combination({"gradient": 1, "curvature": 2})
    assert abs(value - (0.2 - 2 * 0.1)) < 3.5 * std < 0.03
    assert np.isnan(list(result.estimate.values())).all()
    assert "+1 gradient +2 curvature" in repr(result)
    with pytest.raises(InputError, match="does not fix"):
        result.combination({"gradient": 1})


def test_units_that_differ_by_1e12_give_the_same_campaign():
    tables = example(objective={"weights": [1, 1e18]})
    tables["signal"][0]["unit"], tables["objective"]["weights"][0] = "pT", 1e-6
    tables["signal"][1]["unit"] = "T"
    scaled, plain = (dfs_pulses.run(t, shots=1000, seed=1) for t in (tables, example()))
    assert_recovers(scaled)
    assert scaled.std["curvature"] * 1e9 == pytest.approx(plain.std["curvature"], rel=0.05)


def test_a_large_array_is_planned_from_a_config():
    x = np.linspace(-1, 1, 300)
    plan = dfs_pulses.plan(
        {
            "array": {"positions": x.tolist()},
            "signal": [{"name": f"s{p}", "profile": f"x**{p}"} for p in (2, 3)],
            "noise": [{"name": f"n{p}", "profile": f"x**{p}"} for p in (0, 1)],
        }
    )
    assert plan.lower_bound <= plan.merit < 1.001 * plan.lower_bound
    assert plan.leakage.max() < 1e-8


def test_a_missing_range_is_warned_of():
    assert "No `range`" in dfs_pulses.plan(chain(2, "ca40", "1 ms", "0 nT")).warnings[0]


def test_a_plan_shows_itself_in_a_notebook():
    html = dfs_pulses.plan(ROOT / "configs/paper-square.toml")._repr_html_()
    assert html.startswith("<table")
    assert "0.8333" in html


@pytest.mark.parametrize("sensors", [12, 100])
def test_a_plan_shows_every_k_and_the_merits_unit(sensors):
    plan = dfs_pulses.plan(example(array={"positions": np.linspace(-7, 8, sensors).tolist()}))
    runs = plan.tables()[0]
    entries = [entry.partition("×") for row in runs.rows for entry in row[2].split()]
    shown = [float(k) for k, _, count in entries for _ in range(int(count or 1))]
    assert shown == pytest.approx(plan.vertices.ravel(), abs=5e-4)
    assert "nT², for single GHZ states of all sensors" in repr(plan)


def test_t2_star_in_the_place_of_t2_is_pointed_out():
    tables, times = example("nv-room", sensing={"time": "10 us"}), ["28 us", "23 us"]
    del tables["platform"]["dephasing_time"]
    wrong, right = (
        dfs_pulses.plan(tables | {"platform": tables["platform"] | {key: times}})
        for key in ("coherence_time", "dephasing_time")
    )
    assert "move it to dephasing_time" in wrong.warnings[0]
    assert right.contrast[0] > 1000 * wrong.contrast[0]

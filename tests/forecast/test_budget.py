"""The systematic error against closed forms, and against labs that really differ."""

from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from support import assert_recovers, cli, eight_ions, example, ion_pair, studied


def with_gradient(tables):
    tables["noise"][1]["mean"] = "3.5 nT"  # 140 pT/µm
    return tables


def test_nothing_stated_is_nothing_budgeted():
    plan = dfs_pulses.plan(example())
    assert plan.systematic == {"gradient": 0, "curvature": 0}
    assert "Systematic" not in repr(plan)


def test_each_cause_follows_its_closed_form():
    """The one vertex is ±1 throughout, so a field b at each ion moves c by Σ k b / Σ k S."""
    stated = {"sensitivity_std": 0.002, "detuning_std": "0.1 Hz"}
    tables = with_gradient(eight_ions(array={"position_std": "100 nm"}, platform=stated))
    result = dfs_pulses.run(tables, shots=2000, seed=1)
    x, c = np.array(tables["array"]["positions"]), result.estimate["c"]
    lever = abs(result.plan.vertices[0] @ (x / 25) ** 2)
    shifts = {
        "positions": 0.1 * (140 + 2 * c * x / 25**2),
        "sensitivities": 0.002 * (140 * x + c * (x / 25) ** 2),
        "detunings": np.full(8, 0.1 / 28e-3),
    }
    for cause, picotesla in shifts.items():
        assert result.budget[cause]["c"] == pytest.approx(
            np.linalg.norm(picotesla) / lever, rel=1e-3
        )
    parts = [part["c"] for part in result.budget.values()]
    assert result.systematic["c"] == pytest.approx(np.linalg.norm(parts))
    assert result.plan.systematic["c"] == pytest.approx(result.systematic["c"], rel=0.01)
    assert "(systematic) pT" in repr(result)
    assert "budget" in dfs_pulses.figures(result)


def test_a_sensor_at_a_peak_is_budgeted_as_labs_drawn_at_random_show():
    tables = example("nv-cryo", array={"position_std": "100 nm"})
    result = dfs_pulses.run(tables, shots=5000, seed=1)
    (signal,), config, k = result.plan.config.signals, result.plan.config, result.plan.vertices[0]
    labs = np.random.default_rng(1).normal(config.positions, config.position_std, (4000, len(k), 3))
    gains = np.array([k @ signal.coupling_at(lab) for lab in labs]) / (k @ signal.coupling)
    rms = np.sqrt(np.mean((gains - 1) ** 2)) * abs(result.estimate[signal.name])
    assert result.budget["positions"][signal.name] == pytest.approx(rms, rel=0.15)


def test_a_kink_at_a_sensor_is_budgeted_and_an_edge_is_refused_before_any_shot():
    tables = ion_pair({"range": "100 pT"}, array={"unit": "um", "position_std": "0.1 um"})
    tables["array"]["positions"] = [0, 10]
    del tables["signal"][0]["values"]
    tables["signal"][0]["profile"] = "abs(x) / 10"
    # The sensor at 0 is off by |δ| and the other by δ, so both add σ² to the mean square.
    expected = 100 / np.sqrt(3) * np.sqrt(2) * 0.1 / 10
    assert expected < dfs_pulses.plan(tables).systematic["d"] < 1.5 * expected
    tables["signal"][0]["profile"] = "sqrt(x + 0.05)"
    with pytest.raises(dfs_pulses.InputError, match=r"'d': within array\.position_std"):
        dfs_pulses.run(tables, out="x.dfs")
    assert not Path("x.dfs").exists()


def test_leakage_of_a_known_mean_is_the_bias_that_the_lab_shows():
    """On a clock of 1 µs, a window of 200 µs cannot play k = 0.61313."""
    tables = ion_pair(
        {"values": [0, 1], "range": "50 nT"},
        sensing={"time": "200 us"},
        platform={"grid": "1 us", "pi_time": "2 us", "preparation": "heralded"},
        simulation={"truth": {}},
    )
    tables["noise"] = [{"name": "uneven", "values": [1, 0.61313], "mean": "600 nT"}]
    result = dfs_pulses.run(tables, shots=500_000, seed=1)
    leakage = result.budget["leakage"]["d"]
    assert leakage > 8 * result.std["d"]
    assert abs(result.estimate["d"]) == pytest.approx(leakage, abs=3 * result.std["d"])


def test_a_bias_from_fields_during_pulses_is_budgeted():
    tables = ion_pair(
        platform={"pi_time": "60 us", "preparation": "heralded"}, simulation={"truth": {}}
    )
    tables["noise"] = [{"name": "uneven", "values": [1, 0.61313], "mean": "70 nT"}]
    result = dfs_pulses.run(tables, shots=100_000, seed=1)
    assert "During a flip, the noise 'uneven'" in result.warnings[0]
    assert result.budget["pulses"]["d"] > 5 * result.std["d"]
    assert_recovers(result, sigmas=2)


def test_the_gate_loss_that_nothing_counts_is_told():
    tables = eight_ions(platform={"gate_time": "200 us"})
    tables["noise"][0]["std"] = "15 nT"
    assert "in a real trap" in repr(dfs_pulses.plan(tables))


def test_leakage_counts_each_qubits_sensitivity():
    plan = dfs_pulses.plan(ion_pair(platform={"sensitivity": ["28 GHz/T", "56 GHz/T"]}))
    assert abs(plan.vertices.sum()) == pytest.approx(0.5)
    assert plan.leakage.max() < 1e-6


@pytest.mark.slow
def test_intervals_of_the_total_error_cover_in_labs_drawn_from_the_uncertainties():
    """A quick subset of benchmarks/real_labs.py."""
    stated = {"sensitivity_std": 0.002, "detuning_std": "0.3 Hz"}
    tables = with_gradient(eight_ions(array={"position_std": "100 nm"}, platform=stated))
    study = studied(tables, campaigns=60, shots=1000)
    errors = study.errors[:, -1]
    assert np.std(errors / study.std[:, -1]) > 3
    assert np.std(errors / np.hypot(study.std[:, -1], study.systematic)) == pytest.approx(
        1, abs=0.25
    )
    assert study.coverage["c"] > 0.85
    assert study.reliable.all()


def test_the_plan_says_when_shots_stop_helping_and_what_to_improve():
    plan = dfs_pulses.plan(with_gradient(eight_ions(array={"position_std": "100 nm"})))
    shots = plan.to_dict()["useful_time"]["c"] / plan.shot_duration
    assert plan.covariance[0, 0] / shots == pytest.approx(plan.systematic["c"] ** 2)
    assert "array.position_std" in repr(plan)


@pytest.mark.slow
def test_a_target_below_the_floor_is_said_before_the_first_shot():
    config, seen = dfs_pulses.init("ion-real-lab"), []
    dfs_pulses.run(config, shots=10, target="1e-4 pT/um^2", progress=lambda r, _: seen.append(r))
    assert seen[0].shots == 0
    assert "below its systematic error" in seen[0].warnings[0]
    assert "below its systematic error" in cli("plan", config, "--target", "1e-4 pT/um^2").stderr


def test_chopping_leaves_only_what_grows_with_the_signal():
    stated = {"array": {"position_std": "100 nm"}, "platform": {"detuning_std": "100 Hz"}}
    world = {"detunings": [f"{hertz} Hz" for hertz in (130, -70, 20, 90, -160, 40, 10, -110)]}
    tables = with_gradient(eight_ions(sensing={"chop": True}, simulation=world, **stated))
    chopped, clean = (dfs_pulses.run(each, shots=10_000, seed=1) for each in (tables, eight_ions()))
    assert_recovers(chopped, sigmas=3)
    assert chopped.reliable
    assert chopped.std["c"] / clean.std["c"] == pytest.approx(2, abs=0.2)
    assert chopped.budget["detunings"]["c"] == 0
    assert 0 < chopped.systematic["c"] < 1
    assert dfs_pulses.to_xarray(chopped.file)["source"].mean() == pytest.approx(0.5, abs=0.02)

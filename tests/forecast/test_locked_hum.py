"""Hum in step with the shots, against integrals by hand and the simulated lab."""

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses.config.model import Source
from dfs_pulses.forecast.locked_hum import bearable_hum, rung_slack, sign_slack
from forecast.labs import RAD_PER_NT, T, array
from support import assert_recovers, example, studied

TRIGGER = {"line_trigger": "50 Hz"}


def lone(peak, span=0.5, time=13e-3, **sensing):
    """One sensor, whose k = 1 feels a uniform hum as it does the signal."""
    noise = {"std": "1 fT", "mean_std": "0 nT", "hum": {"50 Hz": f"{peak} nT"}}
    tables = array([1], [1], {0: noise}, time, TRIGGER | sensing)
    tables["signal"][0]["range"] = f"{span} nT"
    return tables


def three(peak, span=0.3, **sensing):
    tables = array(
        [-3, -1, 3], [1], {0: {"hum": {"50 Hz": f"{peak} nT"}}, 2: {}}, 13e-3, TRIGGER | sensing
    )
    tables["array"]["positions"] = [-0.5, -0.1, 0.7]
    tables["signal"][0]["range"] = f"{span} nT"
    return tables


def at_phase(tables, degrees, truth):
    return tables | {"simulation": {"hum_phase": f"{degrees} deg", "truth": {"s1": f"{truth} nT"}}}


def test_locked_hum_is_budgeted_as_its_mean_over_the_window_and_chopping_cancels_it():
    plan = dfs_pulses.plan(lone(0.4))
    mean = 0.4 * abs(np.sinc(50 * 13e-3))
    assert plan.budget["locked hum"]["s1"] == pytest.approx(mean / np.sqrt(2), rel=1e-3)
    assert plan.contrast == pytest.approx([1], abs=0.01)
    assert "With sensing.time = 20 ms, a whole number" in " ".join(plan.warnings)
    assert dfs_pulses.plan(lone(0.4, time=20e-3)).systematic["s1"] < 1e-4
    assert dfs_pulses.plan(lone(0.4, chop=True)).systematic["s1"] == 0


def test_the_budget_is_the_rms_bias_of_two_labs_a_quarter_period_apart():
    results = [
        dfs_pulses.run(at_phase(three(0.2, cycles=1), x, 0.1), shots=20_000, seed=1)
        for x in (0, 90)
    ]
    biases = [result.estimate["s1"] - 0.1 for result in results]
    assert results[0].systematic["s1"] > 8 * results[0].std["s1"]
    assert np.sqrt(np.mean(np.square(biases))) == pytest.approx(
        results[0].systematic["s1"], rel=0.15
    )


@pytest.mark.parametrize("chop", [False, True])
def test_pickup_gets_in_through_uncertain_couplings_and_chopping_does_not_help(chop):
    sensing = {"frequency": "2 kHz", "chop": chop}
    noises = {0: {"hum": {"2 kHz": "25 nT"}}, 2: {"hum": {"2 kHz": "10 nT"}}}
    tables = array([-1, 1], [1], noises, T, sensing, sensitivity_std=0.005)
    tables["array"]["position_std"] = "0.01 um"
    by_sensor = np.hypot(35 * 0.005, 10 * 2 * 0.01)
    budget = dfs_pulses.plan(tables).budget["pickup"]["s1"]
    assert budget == pytest.approx(by_sensor * np.sqrt(2) / 2, rel=0.01)


@pytest.mark.slow
def test_the_test_of_fit_allows_for_pickup():
    tables = array(
        np.linspace(-1, 1, 6),
        [1],
        {0: {"hum": {"2 kHz": "25 nT"}}},
        T,
        {"frequency": "2 kHz", "check_share": 0.3},
        sensitivity_std=0.005,
    )
    ratios = 1 + 0.005 * np.array([1.2, -0.7, 0.3, -1.4, 0.9, -0.2])
    world = {"sensitivity": [f"{28 * x} GHz/T" for x in ratios]}
    tables["simulation"] = {"platform": world, "hum_phase": "0 deg", "truth": {"s1": "0.1 nT"}}
    result = dfs_pulses.run(tables, shots=8000, seed=1)
    assert result.reliable
    assert_recovers(result, sigmas=2)
    tables["simulation"] |= {"hum": {"n0": "25 nT"}, "hum_frequency": "2 kHz"}
    del tables["noise"][0]["hum"]
    unstated = dfs_pulses.run(tables, shots=8000, seed=1)
    assert unstated.assessment.scatter.chi2 > 4 * result.assessment.scatter.chi2
    assert unstated.budget["scatter"]["s1"] > result.budget["scatter"]["s1"] == 0


@pytest.mark.parametrize(("peak", "span"), [(1.5, 0.9), (4, 3), (40, 3)])
def test_hum_that_could_miscount_the_turns_leaves_no_wrong_result_reliable(peak, span):
    for degrees in range(0, 360, 60):
        tables = at_phase(three(peak, span, cycles=1), degrees, 0.95 * span)
        result = dfs_pulses.run(tables, shots=1000, seed=1)
        total = np.hypot(result.std["s1"], result.systematic["s1"])
        assert abs(result.estimate["s1"] - 0.95 * span) < 3 * total or not result.reliable
    assert 'as "turns"' in " ".join(result.plan.warnings)


def test_the_ladder_makes_room_for_locked_hum():
    quiet, humming = (
        dfs_pulses.plan(lone(peak, 1, 4e-3) | {"run": {"shots": 1}}) for peak in (0, 4)
    )
    k = abs(humming.vertices[0, 0])
    shortest = humming.to_dict()["sensing_times"][0][0]
    assert len(quiet.to_dict()["sensing_times"][0]) == 1
    assert k * RAD_PER_NT * shortest * (1 + 4 * np.sinc(50 * shortest)) < 0.76 * np.pi


def test_the_slack_of_a_rung_is_the_hum_that_does_not_grow_with_the_window():
    plan = dfs_pulses.plan(lone(0.2, span=2) | {"run": {"shots": 1}})
    short, long = plan.experiment.model.time
    means = [np.exp(1j * np.pi * 50 * t) * np.sinc(50 * t) for t in (short, long)]
    expected = 0.2 * RAD_PER_NT * short * abs(np.diff(means)[0])
    assert rung_slack(plan.experiment) == pytest.approx([expected, 0], rel=0.01, abs=1e-9)
    assert sign_slack(plan.experiment).max() < 1e-3  # at k = ±1, all of the phase is odd


@pytest.mark.parametrize(
    ("tables", "degrees"),
    [(lone(2.0, span=3), 0), (three(0.7, cycles=1), 90)],
    ids=["rung", "sign"],
)
def test_stated_hum_is_not_blamed_on_the_fit_or_the_apparatus(tables, degrees):
    tables = at_phase(tables | {"run": {"shots": 1}}, degrees, 0.2)
    result = dfs_pulses.run(tables, shots=20_000, seed=1)
    assert result.reliable
    assert "apparatus" not in "".join(result.health.values())


def test_the_bearable_hum_shifts_a_result_by_its_error():
    tables = array([-1, 1], [1], {0: {}}, 13e-3)
    result = dfs_pulses.run(tables, shots=1000, seed=1)
    error, response = result.std["s1"], result.assessment.conclusion.response
    found = bearable_hum(result.plan.experiment, response, np.array([error]))
    for hertz in (50, 60):
        assert found[hertz]["s1"] == pytest.approx(error / abs(np.sinc(hertz * 13e-3)), rel=1e-3)
        assert found[hertz]["n0"] > 1e4 * error


def test_the_profiles_are_evaluated_once_for_all_results(monkeypatch):
    calls, coupling_near = [], Source.coupling_near
    tables = example(array={"position_std": "0.1234 um"})
    dfs_pulses.run(tables, shots=100, seed=1, out="first.dfs")
    plan = dfs_pulses.plan(tables)
    monkeypatch.setattr(Source, "coupling_near", lambda *a: calls.append(1) or coupling_near(*a))
    assert dfs_pulses.analyze("first.dfs").systematic["gradient"] > 0 < plan.systematic["gradient"]
    assert not calls


@pytest.mark.slow
def test_intervals_cover_under_a_stated_trigger():
    """A quick subset of benchmarks/hum_and_leaks.py."""
    study = studied(three(0.1, cycles=1), campaigns=30, shots=2000, vary_truth=True)
    assert np.std(study.errors[:, -1] / study.std[:, -1]) > 2
    assert study.coverage["s1"] > 0.9
    assert study.reliable.mean() > 0.9

"""Following signals that wander, against the Kalman-Bucy filter and the simulated truth."""

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.common.traces import render
from dfs_drivers.simulated import SimulatedLab
from support import eight_ions, example, ion_pair, recorded, studied

FRINGE = 1 / (28e-3 * 0.1)  # pT
WANDER = {"wander": "1 nT", "correlation_time": "20 h"}


def misses(file, name="d"):
    """Each logged estimate's error, and its error bar."""
    data = dfs_pulses.to_xarray(file)
    return (data[f"est_{name}"] - data[f"true_{name}"]).values, data[f"std_{name}"].values


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [0.95, 0.5])
def test_the_error_is_that_of_the_kalman_bucy_filter(contrast):
    """A quick subset of benchmarks/moving_fields.py."""
    result = dfs_pulses.run(ion_pair(WANDER, platform={"contrast": contrast}), shots=12_000, seed=1)
    plan = result.plan
    noise = (FRINGE / 2 / np.pi / contrast) ** 2 * plan.shot_duration
    kalman_bucy = (2 * 1000**2 / 72_000 * noise / plan.to_dict()["readout_efficiency"]) ** 0.25
    error, std = (column[2000:] for column in misses(result.file))
    assert plan.tracking_error["d"] == pytest.approx(kalman_bucy, rel=0.01)
    assert 0.9 < np.sqrt(np.mean(error**2)) / kalman_bucy < 1.22
    assert 0.98 < np.median(std) / kalman_bucy < 1.1
    assert 0.9 < np.mean(np.abs(error) < 1.96 * std) < 0.99
    assert not result.health


def test_steady_and_wandering_signals_mix():
    tables = example()
    tables["signal"][0] |= {"wander": "0.5 nT", "correlation_time": "20 min"}
    result = dfs_pulses.run(tables, shots=15_000, seed=1)
    error, std = misses(result.file, "gradient")
    assert np.sqrt(np.mean(error[2000:] ** 2)) == pytest.approx(std[-1], rel=0.3)
    assert abs(result.estimate["curvature"] + 0.1) < 3 * result.std["curvature"]
    bound = np.sqrt(result.plan.covariance[1, 1] / 15_000)
    assert result.std["curvature"] == pytest.approx(bound, rel=0.2)
    assert list(result.plan.tracking_error) == ["gradient"]
    assert {"course", "allan"} <= dfs_pulses.figures(result).keys()


def test_a_resumed_campaign_equals_an_unbroken_one_whatever_the_blocks():
    moving = {"drift": {"d": "0.1 pT/s"}, "correlation_time": {"uniform": "10 s"}}
    whole = dfs_pulses.run(ion_pair(WANDER, simulation=moving), shots=900, seed=2)
    tables = ion_pair(WANDER, simulation=moving, run={"block_shots": 7})
    dfs_pulses.run(tables, shots=333, seed=2, out="parts.dfs")
    assert dfs_pulses.resume("parts.dfs", shots=900).estimate == whole.estimate
    for a, b in zip(recorded(whole.file), recorded("parts.dfs"), strict=True):
        np.testing.assert_array_equal(a, b)
    early = dfs_pulses.analyze(whole.file, shots=555)
    assert early.estimate["d"] == pytest.approx(recorded(whole.file)[2][554, 0])


@pytest.mark.parametrize("fringes", [1, 3])
def test_a_jump_by_whole_fringes_is_noticed_and_the_fringe_found_again(fringes, monkeypatch):
    play = SimulatedLab.play

    def jumping(lab, order, first_shot, *rest):
        lab.truth = np.array([-300 + fringes * FRINGE * (first_shot > 1500)])
        return play(lab, order, first_shot, *rest)

    monkeypatch.setattr(SimulatedLab, "play", jumping)
    tables = ion_pair(
        {"wander": "300 pT", "correlation_time": "5 h"}, simulation={"wander": {"d": "0 pT"}}
    )
    result = dfs_pulses.run(tables, shots=7000, seed=1)
    assert abs(result.estimate["d"] + 300 - fringes * FRINGE) < 3 * result.std["d"] < 40
    assert list(result.health) == ["lost fringe"]
    assert result.reliable


def test_the_fringe_is_found_again_after_a_pause():
    tables, clock = ion_pair(WANDER), 0.0
    lab = SimulatedLab(dfs_pulses.load_config(tables))
    with dfs_pulses.start(tables, shots=3000, seed=1, out="x.dfs") as campaign:
        for program in campaign.plan.programs():
            lab.add(render(program, lab.channels))
        truth = []
        while (order := campaign.ask()) is not None:
            if len(truth) > 1500 and clock < 200_000:
                clock, resumed = 200_000, len(truth)
            times = clock + 0.11 * np.arange(len(order))
            campaign.tell(lab.play(order, len(truth), 5, times), times)
            clock = times[-1] + 0.11
            truth += lab.signals_at(times, 5)[:, 0].tolist()
    data = dfs_pulses.to_xarray("x.dfs")
    error, std = data["est_d"].values - truth, data["std_d"].values
    assert abs(truth[resumed] - truth[resumed - 1]) > FRINGE
    assert std[resumed] > 20 * std[resumed - 1]
    assert np.abs(error / std)[resumed:].max() < 4.5
    assert std[-1] < 1.3 * campaign.plan.tracking_error["d"]
    assert not campaign.result().health


def test_more_wander_than_stated_is_not_reliable_and_is_named():
    tables = ion_pair(WANDER | {"wander": "300 pT"}, simulation={"wander": {"d": "1.2 nT"}})
    result = dfs_pulses.run(tables, shots=10_000, seed=1)
    assert not result.reliable
    advised = float(result.health["drift"].split('wander = "')[1].split()[0])
    assert 1200 <= advised < 3 * 1200


def test_tracking_steers_to_rule_out_that_hum_has_inverted_a_fringe():
    tables = eight_ions()
    tables["signal"][0] |= {"range": "20 nT", "wander": "100 pT", "correlation_time": "1 h"}
    assert studied(tables, campaigns=8, shots=2500, seed=1).reliable.all()


def test_a_campaign_too_short_to_test_its_wander_says_so():
    slow = {"wander": "100 pT", "correlation_time": "200 h"}
    tables = ion_pair(slow, simulation={"wander": {"d": "2 nT"}})
    results = [dfs_pulses.run(tables, shots=700, seed=seed) for seed in range(8)]
    passed = [result for result in results if result.reliable]
    assert any(abs(error[-1]) > 4 * std[-1] for error, std in (misses(x.file) for x in passed))
    assert all("The error of d rests on the stated `wander`" in x.warnings[-1] for x in passed)
    assert not dfs_pulses.run(ion_pair(WANDER), shots=2000, seed=1).warnings


def test_the_plan_warns_of_a_signal_too_fast_to_follow():
    plan = dfs_pulses.plan(ion_pair(WANDER | {"correlation_time": "10 min"}))
    assert "shorten sensing.time" in plan.warnings[0]


def test_an_apparatus_phase_that_may_invert_the_fringe_is_found_under_tracking():
    signal = {"range": "50 pT", "wander": "20 pT", "correlation_time": "1 h"}
    tables = ion_pair(signal, simulation={"truth": {}, "phase_offset": "2.4 rad"})
    assert "apparatus" in dfs_pulses.run(tables, shots=3000, seed=1).health["inverted fringe"]


def test_a_single_shot_of_mixed_signals_has_its_figures():
    tables = example()
    tables["signal"][0] |= WANDER
    assert "course" in dfs_pulses.figures(dfs_pulses.run(tables, shots=1, seed=1))

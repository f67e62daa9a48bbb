"""What a plan with groups shows and foretells."""

import json

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses.experiment.records import Aim
from dfs_pulses.views.plan import Plan
from forecast.labs import RAD_PER_NT, T, array
from support import example, studied


def test_the_figures_of_each_group_come_in_the_order_of_the_groups():
    tables = array([-3, -1, 0.5, 2, 3], [1], {0: {}}, groups=[[1, 2, 3], [0, 4]], gate_error=0.1)
    plan = dfs_pulses.plan(tables)
    figures = json.loads(json.dumps(plan.to_dict()))
    assert figures["groups"] == [[[1, 2, 3], [0, 4]]]
    assert figures["contrast"] == pytest.approx([0.81, 0.9])
    assert np.shape(figures["leakage"]) == (2, 1)
    first, second = plan.tables()[0].rows
    assert [first[2][0], first[3], second[2][0], second[3]] == ["1", "0.81", "0", "0.9"]
    assert "GHZ states of the listed groups" in repr(plan)


def test_many_groups_are_summed_up():
    groups = np.arange(200).reshape(5, 40).T.tolist()
    plan = dfs_pulses.plan(array(np.linspace(-1, 1, 203), [1], {0: {}}, groups=groups))
    assert plan.tables()[0].rows[0][2:5] == ["40", "5", "3"]
    assert len(repr(plan).splitlines()) < 30


def test_settings_and_programs_cover_every_aim():
    tables = example("ion-pairs", platform={"presence": 0.9})
    planned = dfs_pulses.plan(tables)
    plan = Plan(planned.experiment.aiming(Aim(first_shot=200, shifts=(0, 0.2, -0.5))))
    rows, count = plan.settings(), len(planned.settings())
    assert len(rows) == len(plan.programs()) == len(plan.templates()) == 2 * count
    assert np.subtract(rows[count]["thetas"], rows[0]["thetas"]) == pytest.approx([0, 0.2, -0.5])
    for row in rows[::7]:
        schedule = plan.experiment.schedule(row["setting"])
        assert schedule.thetas == pytest.approx(row["sign"] * np.array(row["thetas"]))
        assert list(schedule.turned) == row["turned"]
    assert any(row["turned"] for row in rows)
    assert not {"thetas", "groups", "turned"} & dfs_pulses.plan(example()).settings()[0].keys()


def lone_sensors(**noise):
    tables = array(np.ones(6), [1], {0: {"mean_std": "0 nT", **noise}}, largest_group=1)
    tables["signal"][0]["range"] = "0.1 nT"
    return tables


def test_groups_that_leak_the_same_source_err_together():
    plan = dfs_pulses.plan(lone_sensors(std="0.5 nT"))
    (k,) = np.unique(np.abs(plan.vertices).round(3))
    shared = (0.5 * RAD_PER_NT * T * k) ** 2
    expected = (np.exp(shared) + 5 * np.sinh(shared)) / 6 / (RAD_PER_NT * T * k) ** 2
    assert plan.merit == pytest.approx(expected, rel=2e-3)
    assert plan.to_dict()["leaks"]["n0"]["phase"] == pytest.approx(shared**0.5, rel=2e-3)


def test_hum_that_gets_through_all_groups_flips_is_shared_too():
    """Triples of k = (1/2, -1, 1/2) cancel the hum only while it holds still."""
    x, groups = np.tile([-1, 0, 1], 4), np.arange(12).reshape(4, 3).tolist()
    hum = {"hum": {"150 Hz": "0.7 nT"}}
    plan = dfs_pulses.plan(array(x, [2], {0: hum, 1: {}}, T, {"cycles": 1}, groups=groups))
    variance = -2 * np.log(plan.contrast[0])  # of the phase, to first order
    alone = 1 / (4 * (RAD_PER_NT * T * plan.contrast[0]) ** 2)
    assert variance > 0.03
    assert plan.merit == pytest.approx(alone * (1 + 3 * variance * plan.contrast[0] ** 2), rel=0.01)


@pytest.mark.slow
def test_simulated_labs_scatter_as_the_plan_of_leaking_groups_says():
    study = studied(lone_sensors(std="0.8 nT"), campaigns=60, shots=1000)
    assert study.ratio == pytest.approx(1, abs=0.35)
    assert study.coverage["s1"] > 0.85


@pytest.mark.slow
def test_intervals_cover_in_labs_whose_steady_parts_are_drawn():
    """A quick subset of benchmarks/hum_and_leaks.py."""
    tables = array([1, 0.8], [1], {0: {"std": "0.5 nT", "mean_std": "0.1 nT"}})
    study = studied(tables | {"run": {"shots": 30}}, campaigns=60, shots=1000)
    errors = study.errors[:, -1]
    assert np.std(errors / study.std[:, -1]) > 2
    total = np.hypot(study.std[:, -1], study.systematic)
    assert np.std(errors / total) == pytest.approx(1, abs=0.25)

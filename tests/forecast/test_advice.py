"""What a plan says that other keys would gain, against the plans with those keys."""

import re

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses.experiment.vertices import objective
from forecast.labs import array
from support import example


def ions(n, **platform):
    return array(np.linspace(-1, 1, n), (1, 2), {0: {"std": "20 nT"}}, preset="ca40", **platform)


def cost(plan):
    return plan.merit * plan.shot_duration


def advised(plan, key):
    """The factor in the warning that names this key, or None."""
    found = [re.search(r"([\d.e+]+) times", text) for text in plan.warnings if key in text]
    return float(found[0][1]) if found else None


@pytest.mark.slow
def test_the_gain_of_groups_is_that_of_the_plan_with_them():
    whole, grouped = (
        dfs_pulses.plan(ions(24, gate_error=0.1, **x)) for x in ({}, {"groups": "auto"})
    )
    assert advised(whole, "platform.groups") == pytest.approx(cost(whole) / cost(grouped), rel=0.15)
    assert advised(grouped, "platform.groups") is None


@pytest.mark.slow
def test_a_very_large_array_is_told_what_the_floor_allows():
    whole = dfs_pulses.plan(ions(300))
    floor = dfs_pulses.plan(ions(300, groups="auto")).lower_bound
    assert advised(whole, "up to") == pytest.approx(whole.merit / floor, rel=0.05)


def test_the_advice_counts_t2_star_and_believes_a_measured_contrast():
    assert advised(dfs_pulses.plan(ions(12)), "platform.groups") is None
    assert advised(dfs_pulses.plan(ions(12, dephasing_time="12 ms")), "platform.groups") > 1.5
    measured = ions(12, dephasing_time="12 ms", contrast=0.9)
    assert advised(dfs_pulses.plan(measured), "platform.groups") is None


@pytest.mark.slow
def test_groups_that_the_platform_cannot_play_are_not_advised():
    assert advised(dfs_pulses.plan(ions(6, gate_error=0.4)), "platform.groups") > 1.5
    shared = ions(6, gate_error=0.4, detectors=[[0, 1]])
    assert advised(dfs_pulses.plan(shared), "platform.groups") is None


def test_the_price_of_cancelling_exactly_is_that_of_the_plan_that_leaks():
    tables = example("far-sources")
    leaking = dfs_pulses.plan(tables)
    for noise in tables["noise"]:
        del noise["mean_std"]
    exact = dfs_pulses.plan(tables)
    assert advised(exact, "mean_std") == pytest.approx(cost(exact) / cost(leaking), rel=0.05)
    assert not leaking.warnings
    assert "that cancel all noise exactly" in repr(exact)
    assert "exactly" not in repr(leaking)


def test_a_plan_with_nothing_to_gain_needs_no_search_for_advice(monkeypatch):
    calls, search = [], objective.optimize_groups
    monkeypatch.setattr(
        objective, "optimize_groups", lambda *a, **k: calls.append(1) or search(*a, **k)
    )
    assert not dfs_pulses.plan(example()).warnings
    assert not calls

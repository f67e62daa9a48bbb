"""`optimize_groups` against closed forms, exhaustive search and a general-purpose optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfs_pulses.errors import InputError
from dfs_pulses.planning import ContrastModel, merit_floor, optimize, optimize_groups
from dfs_pulses.planning.groups import search
from dfs_pulses.planning.problem import NotEstimableError
from planning.group_references import (
    brute_force,
    ceiling,
    errors,
    exhaustive,
    log_contrast,
    partitions,
    random_shapes,
)

X = np.linspace(-1, 1, 8)


def gates(n, error, **terms):
    return ContrastModel(n, by_size=np.arange(n) * np.log1p(-error), **terms)


def planned(signal, noise, model, weights=None, steady_rms=0, shots=1, **rules):
    """A design, once all that it promises is recomputed from its vertices, groups and rates."""
    signal, noise = np.array(signal), np.reshape(noise, (-1, model.sensors))
    weights = np.eye(len(signal)) if weights is None else weights
    design = optimize_groups(
        signal, noise, weights, contrast=model, steady_rms=steady_rms, shots=shots, **rules
    )
    assert design.rates.sum() == pytest.approx(1)
    assert design.rates.min() > 9e-4
    assert np.abs(design.vertices).max() <= 1
    efficiency = rules.get("efficiency")
    for k, groups, contrasts in zip(design.vertices, design.groups, design.contrasts, strict=True):
        taking_part = [j for group in groups for j in group]
        assert len(set(taking_part)) == len(taking_part)
        assert not np.delete(k, taking_part).any()
        factors = efficiency(k, groups) if efficiency else np.ones(len(groups))
        for group, contrast, factor in zip(groups, contrasts, factors, strict=True):
            assert_allclose(noise[:, group] @ k[group], 0, atol=1e-8)
            assert contrast == pytest.approx(np.exp(log_contrast(model, k, group)) * factor**0.5)
            assert len(group) <= rules.get("largest_group", model.sensors)
            assert not rules.get("neighbours") or (np.diff(group) == 1).all()
            assert not isinstance(rules.get("groups"), list) or group in rules["groups"]
    plan = design.vertices, design.groups, design.rates
    merit, bias = errors(signal, weights, model, steady_rms, *plan, efficiency)
    assert design.merit == pytest.approx(merit, rel=1e-5)
    assert np.trace(weights @ design.covariance) == pytest.approx(merit, rel=1e-5)
    assert_allclose(shots * design.bias, shots * bias, atol=1e-5 * design.total)
    assert design.total == pytest.approx(merit + shots * bias.sum(), rel=1e-5)
    assert 0 < design.lower_bound <= design.merit
    assert design.lower_bound <= design.total_bound <= design.total
    allowed = {key: rules[key] for key in rules.keys() & {"groups", "largest_group", "neighbours"}}
    assert 0 < merit_floor(signal, noise, weights, contrast=model, **allowed) <= design.lower_bound
    return design


def small_array(seed, n):
    """Signals, noise and a contrast that is not linear in the size, nor alike for all sensors."""
    rng = np.random.default_rng(seed)
    s, m = 1 + seed % 3, seed // 3 % 2 + (seed % 3 < 2)
    rows = random_shapes(rng, s + m, n)
    by_size = -np.cumsum(rng.uniform(0, 0.3, n))
    model = ContrastModel(n, by_size=by_size, by_sensor=-rng.uniform(0, 0.1, n))
    return rows[:s], rows[s:], model, int(rng.integers(m + 1, n + 1))


@pytest.mark.parametrize("seed", range(6))
def test_small_arrays_match_a_search_over_all_partitions(seed):
    signal, noise, model, largest = small_array(seed, 6)
    design = planned(signal, noise, model, groups="auto", largest_group=largest)
    allowed = list(partitions(range(6), largest))
    above, below = exhaustive(signal, noise, np.eye(len(signal)), model, allowed)
    assert below * 0.999 <= design.lower_bound <= above
    assert design.merit <= above * 1.005
    assert len(design.rates) <= len(signal) * (len(signal) + 1) // 2


@pytest.mark.parametrize("seed", range(6))
def test_the_search_for_large_arrays_nearly_matches_the_exact_one(seed, monkeypatch):
    signal, noise, model, largest = small_array(seed, 8)
    exact = planned(signal, noise, model, groups="auto", largest_group=largest)
    monkeypatch.setattr(search, "catalogue", lambda *_: None)
    traded = planned(signal, noise, model, groups="auto", largest_group=largest)
    assert traded.lower_bound <= exact.merit
    assert traded.merit <= 1.03 * exact.merit


@pytest.mark.parametrize("listed", [True, False], ids=["corners", "climb"])
@pytest.mark.parametrize("seed", range(3))
def test_fixed_groups_and_neighbours_match_a_search_over_what_they_allow(seed, listed, monkeypatch):
    signal, noise, model, _ = small_array(seed, 8)
    if not listed:
        monkeypatch.setattr(search.Corners, "affordable", lambda _: False)
    runs = [p for p in partitions(range(8), 4) if all((np.diff(g) == 1).all() for g in p)]
    for rules, allowed in [
        ({"groups": [[0, 2, 4, 7], [1, 3, 6]]}, [[(0, 2, 4, 7), (1, 3, 6)]]),
        ({"groups": "auto", "largest_group": 4, "neighbours": True}, runs),
    ]:
        design = planned(signal, noise, model, **rules)
        above, below = exhaustive(signal, noise, np.eye(len(signal)), model, allowed)
        assert 0.97 * below <= design.lower_bound <= above
        assert design.merit <= above * 1.005


@pytest.mark.parametrize("n", [8, 60])
def test_a_uniform_signal_takes_groups_of_the_best_size(n):
    """Groups of m give n m C² = n m 0.78^(m - 1), which peaks at m = 4 and meets the ceiling."""
    design = planned([np.ones(n)], [], gates(n, 1 - 0.78**0.5), groups="auto")
    assert design.lower_bound == pytest.approx(1 / (4 * n * 4 * 0.78**3))
    assert design.merit <= 1.005 * design.lower_bound


def test_four_ions_in_pairs_change_partners_for_three_signals():
    x = np.linspace(-1, 1, 4)
    design = planned([x, x**2, x**3], [x**0], gates(4, 0), groups="auto", largest_group=2)
    assert len({str(groups) for groups in design.groups}) > 1
    with pytest.raises(NotEstimableError, match=r"'a', 'c' cannot be estimated with these groups"):
        optimize_groups([x, x**2, x**3], [x**0], groups=[[0, 1], [2, 3]], names="abc")


def test_a_sensor_that_only_costs_contrast_sits_out():
    design = planned([[1, 0, -1]], [[1, 1, 1]], gates(3, 0.1), groups="auto")
    assert design.groups == [[[0, 2]]]
    assert design.merit == pytest.approx(1 / (16 * 0.81))


@pytest.mark.parametrize("n", [8, 40])
def test_one_group_with_a_flat_contrast_is_the_papers_plan(n):
    x = np.linspace(-1, 1, n)
    ideal, design = optimize([x, x**2], [x**0]), planned([x, x**2], [x**0], gates(n, 0.01))
    assert_array_equal(design.vertices, ideal.vertices)
    assert_array_equal(design.rates, ideal.rates)
    assert design.lower_bound == pytest.approx(ideal.lower_bound / 0.99 ** (2 * n - 2))
    perfect = planned([x, x**2], [x**0], gates(n, 0), groups="auto")
    assert perfect.lower_bound == pytest.approx(ideal.merit, rel=1e-3) == perfect.merit


@pytest.mark.parametrize(
    ("n", "signals", "noises", "quick", "limit"),
    [
        (128, (1, 2), (0,), False, 1.35),
        (256, (1, 2), (0,), True, 1.5),
        (256, (2, 3), (0, 1), True, 1.7),
    ],
)
def test_a_long_line_comes_near_the_ceiling(n, signals, noises, quick, limit):
    x = np.linspace(-1, 1, n)
    signal, noise = x ** np.c_[list(signals)], x ** np.c_[list(noises)]
    design = planned(signal, noise, gates(n, 0.02), groups="auto", quick=quick)
    floor = ceiling(signal, noise, 0.02)
    assert floor * (1 - 1e-6) <= design.lower_bound
    assert design.merit <= limit * floor


def test_plans_repeat_exactly():
    x = np.linspace(-1, 1, 20)
    first, second = (
        optimize_groups([x, x**2], [x**0], groups="auto", contrast=gates(20, 0.1), quick=True)
        for _ in range(2)
    )
    assert first.groups == second.groups
    assert_array_equal(first.vertices, second.vertices)
    assert_array_equal(first.rates, second.rates)


def test_a_nuisance_signal_is_told_apart_but_not_estimated():
    signal, model = [X + X**2, X], gates(8, 0.2)
    design = planned(signal, [X**0], model, np.diag([1.0, 0]), groups="auto")
    assert design.merit <= design.lower_bound * 1.005
    assert design.merit > 1.5 * planned(signal[:1], [X**0], model, groups="auto").merit


@pytest.mark.parametrize("groups", [None, "auto"])
def test_efficiency_steers_the_choice_and_is_asked_seldom(groups):
    model, asked = gates(8, 0.1), []
    plain = planned([X, X**2], [X**0], model, groups=groups)

    def efficiency(k, groups):
        asked.append(k)
        return np.full(len(groups), 0.01 if any(np.allclose(k, v) for v in plain.vertices) else 1)

    design = planned([X, X**2], [X**0], model, groups=groups, efficiency=efficiency)
    assert plain.lower_bound <= design.merit < 1.5 * plain.merit
    assert len(asked) < 250


def test_efficiency_on_listed_corners_matches_asking_about_all_of_them():
    tilt = np.random.default_rng(0).normal(size=7)

    def kept(k):
        return np.cos(k[..., :7] @ tilt) ** 8

    everything = optimize([X[:7], X[:7] ** 2], [X[:7] ** 0], efficiency=kept)
    rules = {"groups": [list(range(7))], "efficiency": lambda k, groups: [kept(k)]}
    design = planned([X, X**2], [X**0], gates(8, 0), **rules)
    assert design.merit == pytest.approx(everything.merit, rel=3e-3)


def test_a_long_chain_of_neighbours_is_cut_near_the_best_length():
    """A run of m sensors at the spacing a gives a gradient the slope 2 a m² / 4, for even m."""
    n, sizes = 240, np.arange(2, 60, 2)
    x = np.arange(n) - (n - 1) / 2
    design = planned([x], [x**0], gates(n, 0.1), groups="auto", neighbours=True)
    best = (n / sizes * (sizes**2 / 2) ** 2 * 0.81 ** (sizes - 1)).max()
    assert 1 <= design.merit * best < 1.03


# Noise that may leak


@pytest.mark.parametrize(("dephasing", "k"), [(0.1, 1), (2, 0.5)])
def test_dephasing_pulls_k_inside_the_cube(dephasing, k):
    """k² exp(-2 d k²) is largest at k² = 1 / 2d."""
    design = planned([[1]], [], ContrastModel(1, dephasing=dephasing))
    assert design.vertices[0, 0] == pytest.approx(k, rel=1e-4)
    assert design.lower_bound == pytest.approx(np.exp(2 * dephasing * k**2) / (4 * k**2), rel=1e-6)


def test_a_source_like_the_signal_leaves_its_steady_part_as_the_bias():
    """The best phase noise is then 1 rad, and no k changes the bias."""
    model = ContrastModel(8, leaking=[3 * X], rms=5)
    design = planned([X], [], model, steady_rms=0.1, shots=1000)
    assert design.merit == pytest.approx(np.e * 15**2, rel=1e-3)
    assert design.bias == pytest.approx([0.3**2])
    assert design.total_bound == pytest.approx(design.total, rel=1e-3)


def test_far_sources_are_not_worth_cancelling():
    """Eight ions, a near source and six far ones; 0.504 nT² is a convex solver's optimum."""
    ions = np.c_[np.arange(-14, 15, 4), np.zeros(8)]
    far = [(41.8, 31.8), (40.1, 28.7), (37.3, 29.3), (39.5, 27.3), (37.3, 33.0), (40.9, 28.4)]
    phase = np.pi * 28 * 5e-3  # half of the phase of 1 nT
    signal = [phase * 100 / ((ions - (0, 10)) ** 2).sum(axis=1)]
    noise = phase * 2500 / ((ions - np.array(far)[:, None]) ** 2).sum(axis=2)
    assert optimize(signal, noise).merit == pytest.approx(38.3, rel=1e-3)
    design = planned(signal, [], ContrastModel(8, leaking=noise, rms=6))
    assert design.lower_bound == pytest.approx(0.504, rel=1e-3) == design.merit


def leaky_array(seed, n, s, p):
    rng = np.random.default_rng(seed)
    rows, rms = random_shapes(rng, s + p, n), 10 ** rng.uniform(-1, 0.5, p)
    return rows[:s], gates(n, 0.05, leaking=rows[s:], rms=rms), rms * 0.03 * (seed % 2)


@pytest.mark.parametrize("seed", range(8))
def test_one_signal_is_proven_optimal_with_more_sources_than_sensors(seed):
    signal, model, steady = leaky_array(seed, 6, 1, 12)
    design = planned(signal, [], model, steady_rms=steady, shots=1e4)
    assert design.total <= 1.002 * design.total_bound
    problem = signal, np.zeros((0, 6)), np.eye(1), model, steady, 1e4
    assert design.total_bound <= brute_force(*problem, [list(range(6))], 1, 1) < 1.01 * design.total


@pytest.mark.slow
@pytest.mark.parametrize("groups", [[[0, 1, 2, 3]], [[0, 2], [1, 3]]], ids=["one", "two"])
@pytest.mark.parametrize("seed", range(2))
def test_two_signals_match_brute_force(seed, groups):
    signal, model, steady = leaky_array(seed, 4, 2, 2)
    design = planned(signal, [], model, steady_rms=steady, shots=1e4, groups=groups)
    best = brute_force(signal, np.zeros((0, 4)), np.eye(2), model, steady, 1e4, groups, 3, 2)
    assert design.total_bound <= best
    assert design.total <= 1.05 * best


@pytest.mark.parametrize("rms", [1, 1e3, 1e6])
@pytest.mark.parametrize("groups", [None, pytest.param("auto", marks=pytest.mark.slow)])
def test_leaking_is_never_worse_than_cancelling(groups, rms):
    signal, noise = [X[:6] ** 2, X[:6] ** 3], [X[:6] ** 0, X[:6]]
    exact = planned(signal, noise, gates(6, 0.1), groups=groups)
    model = gates(6, 0.1, leaking=noise[1:], rms=rms)
    design = planned(signal, noise[:1], model, steady_rms=rms, shots=100, groups=groups)
    assert design.total <= exact.merit * (1 + 1e-6)
    assert rms == 1 or design.total >= exact.merit * 0.99


@pytest.mark.parametrize("largest", [12, 24])
def test_strong_sources_call_for_larger_groups_than_the_gates_would(largest):
    """These gates alone favour groups of three, but eight sources use up eight sensors."""
    rows = np.random.default_rng(0).normal(size=(9, 24))
    model, halves = gates(24, 0.15, leaking=rows[1:], rms=30), np.arange(24).reshape(2, 12).tolist()
    design = planned(rows[:1], [], model, groups="auto", largest_group=largest, quick=True)
    assert design.merit <= planned(rows[:1], [], model, groups=halves).merit


def test_lone_sensors_cancel_a_steady_source_between_them():
    """No sensor can cancel the uniform field, but the fit of a gradient does not feel it."""
    model = gates(8, 0, leaking=[X**0], rms=0)
    design = planned([X], [], model, steady_rms=1, shots=1e6, groups="auto", largest_group=1)
    assert design.total == pytest.approx(1 / (4 * X @ X))
    tilted = planned([X + 0.3], [], model, steady_rms=1, shots=1e6, groups="auto", largest_group=1)
    assert design.total <= tilted.total < 2 * design.total


def test_groups_that_share_a_leak_scatter_as_planned():
    """Simulated parities on the steep part of the fringe. Independent groups would do better."""
    n, shots, rng = 12, 200_000, np.random.default_rng(0)
    model = ContrastModel(n, leaking=[np.ones(n)], rms=0.3)
    design = planned([np.ones(n)], [], model, groups="auto", largest_group=1)
    variance = information = 0
    for k, groups, contrasts, rate in zip(
        design.vertices, design.groups, design.contrasts, design.rates, strict=True
    ):
        phases = rng.normal(size=(shots, 1)) * 0.3 * model.leaks(k, groups).T
        parities = np.where(rng.uniform(-1, 1, phases.shape) < np.sin(phases), 1, -1)
        assert_allclose(
            np.cov(parities.T / contrasts[:, None]), model.phase_covariance(k, groups), atol=0.02
        )
        slopes = contrasts * [2 * k[group].sum() for group in groups]
        variance += rate * np.var(parities @ slopes)
        information += rate * slopes @ slopes
    assert variance / information**2 == pytest.approx(design.merit, rel=0.02)
    assert design.merit > 2 / information


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_every_promise_holds_for_a_random_mix_of_options(seed):
    rng = np.random.default_rng(seed)
    n, s, m = rng.choice([6, 7, 10, 14]), rng.integers(1, 4), rng.integers(0, 2)
    p = rng.integers(0, 2 * n) * rng.integers(2)
    rows, rms = random_shapes(rng, s + m + p, n), 10 ** rng.uniform(-2, 1.5) * rng.random(p)
    dephasing, by_sensor = rng.random(n) * rng.integers(2), -0.2 * rng.random(n)
    terms = {"dephasing": dephasing, "by_sensor": by_sensor, "leaking": rows[s + m :], "rms": rms}
    rules = [
        {},
        {"groups": [list(range(n - 2)), [n - 2, n - 1]]},
        {"groups": "auto", "largest_group": int(rng.integers(2, n))},
        {"groups": "auto", "neighbours": True},
    ][seed % 4]
    model, steady = gates(n, rng.uniform(0, 0.25), **terms), rms * 0.03 * rng.integers(2)
    weights = np.diag(10 ** rng.uniform(-1, 1, s))
    planned(rows[:s], rows[s : s + m], model, weights, steady, 1e4, quick=seed % 3 > 0, **rules)


def test_a_signal_of_tiny_weight_keeps_a_rate_that_can_be_played():
    model = gates(8, 0.1, leaking=[X**0], rms=3)
    assert planned([X, X**2], [], model, np.diag([1, 1e-8])).estimable.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [[0, 1], [2, 3, 4]]}, r"group \[0, 1\] is too small.* 2 independent source"),
        ({"groups": "auto", "largest_group": 2}, "at most 2 sensor.*needs 3 sensors"),
        ({"groups": "auto", "largest_group": 1}, "at most 1 sensor"),
        ({"contrast": ContrastModel(8, by_sensor=-100)}, "keep no contrast"),
        ({"groups": "auto", "efficiency": lambda k, g: np.zeros(len(g))}, "keep no contrast"),
        ({"signal": [1 + X]}, "made up of noise"),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_the_reason(arguments, message):
    with pytest.raises(NotEstimableError, match=message):
        optimize_groups(**{"signal": [X**2], "noise": [X**0, X]} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: optimize_groups([X], groups="all"), '"auto"'),
        (lambda: optimize_groups([X], groups=[0, 1]), "lists of sensors"),
        (lambda: optimize_groups([X], groups=[[0], []]), "none of them empty"),
        (lambda: optimize_groups([X], groups=[[0, 8]]), "from 0 to 7"),
        (lambda: optimize_groups([X], groups=[[0, 1.5]]), "the sensor 1.5"),
        (lambda: optimize_groups([X], groups=[[0, 1], [1, 2]]), "sensor 1 is in the groups twice"),
        (lambda: optimize_groups([X], largest_group=4), "8 sensors, but largest_group is 4"),
        (lambda: optimize_groups([X], groups="auto", largest_group=0), "at least 1"),
        (lambda: optimize_groups([X], contrast=ContrastModel(7)), "7 sensors but there are 8"),
        (
            lambda: optimize_groups([X], contrast=ContrastModel(8, by_size=[0])),
            "ends at groups of 1",
        ),
        (lambda: optimize_groups([X], steady_rms=[1]), "one for each leaking source"),
        (
            lambda: optimize_groups([X], contrast=gates(8, 0, leaking=X, rms=1), steady_rms=1),
            "shots",
        ),
        (lambda: optimize_groups([X], shots=0), "one positive number"),
        (lambda: optimize_groups([X], efficiency=lambda k, g: [1, 1]), "one number a group"),
        (lambda: optimize_groups([X], efficiency=lambda k, g: [2]), "between 0 and 1"),
        (lambda: ContrastModel(2, by_size=[1, 0.9]), "log contrast cannot be positive"),
        (lambda: ContrastModel(2, dephasing=-1), "cannot be negative"),
        (lambda: ContrastModel(2, leaking=[1, 1]), "need an rms"),
        (lambda: ContrastModel(2).log_contrast([1]), "one entry for each of 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()

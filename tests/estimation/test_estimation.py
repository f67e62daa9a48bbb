from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import dfs_pulses
from closed_form_lab import campaigns
from dfs_drivers.simulated import SimulatedLab
from dfs_pulses import InputError, load_config
from support import assert_recovers, example, recorded, studied, tamper

WEAK = {"counts_0": 6.0, "counts_1": 1.5, "readout_error_0": 0.0, "readout_error_1": 0.0}


def substitute_lab(monkeypatch, real):
    start = SimulatedLab.__init__
    monkeypatch.setattr(SimulatedLab, "__init__", lambda lab, _: start(lab, load_config(real)))


def wide(fringes, **changes):
    """The paper's main example, with a range of about this many fringes."""
    tables = example("paper-square", **changes)
    for signal in tables["signal"]:
        signal["range"] = 2 * np.pi * fringes / 16.8
    return tables


@pytest.mark.parametrize("platform", [{"readout": "bits", "gate_error": 0.1}, WEAK], ids=str)
def test_the_estimate_maximises_the_likelihood_of_the_raw_counts(platform):
    result = dfs_pulses.run(example(platform=platform), shots=100_000, seed=3, out="x.dfs")
    data, plan = dfs_pulses.to_xarray("x.dfs"), result.plan
    if "counts0" in data:
        zero, one = (stats.poisson.pmf([data[f"counts{j}"] for j in range(4)], m) for m in (6, 1.5))
    else:
        bits = np.array([data[f"q{j}"] for j in range(4)])
        zero, one = np.where(bits, 0.001, 0.999), np.where(bits, 0.998, 0.002)
    weight, vertex = ((zero - one) / (zero + one)).prod(axis=0), data["vertex"].values
    shapes = np.array([signal.values for signal in plan.config.signals])
    slopes = (
        2 * np.pi * 28 * data["sensing_time"].values[:, None] * (plan.vertices @ shapes.T)[vertex]
    )
    longest = data["sensing_time"].values == 5e-3

    def cost(x):
        contrast = np.where(longest, x[2:][vertex], plan.contrast[vertex])
        return -np.log1p(contrast * weight * np.cos(slopes @ x[:2] + data["theta"].values)).sum()

    start = [0.2, -0.1, *[0.5] * len(plan.rates)]
    best = optimize.minimize(cost, start, bounds=[(-1, 1)] * 2 + [(0, 0.999)] * len(plan.rates))
    std = np.array(list(result.std.values()))
    assert np.abs(best.x[:2] - list(result.estimate.values())).max() < 0.1 * std.min()
    for axis, step in enumerate(std):  # one standard error along the profile costs a half
        shift = np.append(result.covariance[axis] / step, [0] * len(plan.rates))
        rise = (cost(best.x + shift) + cost(best.x - shift)) / 2 - best.fun
        assert rise == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("platform", "most"),
    [({}, 1.1), ({"gate_error": 0.263}, 1.3), ({"readout": "counts"} | WEAK, 1.3)],
    ids=str,
)
def test_error_bars_come_near_the_bound(platform, most):
    study = studied(example("paper-hexagon", platform=platform), 10, 10_000, vary_truth=True)
    assert 0.98 < np.mean((study.std[:, -1] ** 2).sum(axis=1)) / study.bound[-1] < most
    assert np.abs(study.errors[:, -1] / study.std[:, -1]).max() < 4


@pytest.mark.slow
def test_errors_are_as_large_as_their_bars():
    """600 errors fix their mean square to 6%, and the coverage to 0.9%."""
    found = campaigns(example("paper-hexagon", platform={"gate_error": 0.263}), 300, 2000)
    assert np.mean(found.off**2) == pytest.approx(0.97, abs=0.15)
    assert 0.93 < found.coverage < 0.975
    assert found.ratio < 1.5


@pytest.mark.slow
def test_a_ladder_finds_one_fringe_in_a_hundred_and_error_bars_hold_on_the_way():
    with ThreadPoolExecutor(1) as executor:
        study = dfs_pulses.study(
            wide(100), campaigns=15, shots=10_000, vary_truth=True, executor=executor
        )
    assert min(map(len, study.plan.to_dict()["sensing_times"])) > 4
    assert study.wrong_fringes == 0
    assert np.median((study.std[:, -1] ** 2).sum(axis=1)) < 1.3 * study.bound[-1]
    assert (np.abs(study.errors) < 3 * study.std).mean(axis=(0, 2)).min() > 0.9


@pytest.mark.slow
def test_a_study_depends_on_its_seed_and_not_on_its_executor():
    options = {"campaigns": 4, "shots": 200, "seed": 5}
    with ThreadPoolExecutor(3) as executor:
        threads = dfs_pulses.study(example("paper-square"), **options, executor=executor)
    processes = dfs_pulses.study(example("paper-square"), **options)
    np.testing.assert_allclose(threads.errors, processes.errors, atol=1e-9)
    assert len(np.unique(threads.errors[:, -1, 0])) == 4


def test_an_ambiguous_estimate_has_a_wide_error_bar():
    result = dfs_pulses.run(wide(100), shots=40, seed=1)
    assert result.ambiguous
    assert "ambiguous" in result.health
    assert min(result.std.values()) > 2 * np.pi / 16.8


def test_analysis_phases_go_to_the_steep_part():
    result = dfs_pulses.run(example(platform={"gate_error": 0.1}), shots=8000, seed=1, out="x.dfs")
    model, settings = result.plan.experiment.model, recorded("x.dfs")[0]
    angles = (model.slopes @ [0.2, -0.1])[model.probes.fringe] + model.probes.theta
    assert np.mean(np.sin(angles[settings[:50]]) ** 2) < 0.7
    assert np.mean(np.sin(angles[settings[4000:]]) ** 2) > 0.93
    shares = np.bincount(result.plan.experiment.settings.vertex[settings]) / 8000
    assert shares == pytest.approx(result.plan.rates, abs=0.02)


def test_a_logged_estimate_knows_no_later_shot(monkeypatch):
    def scramble(lab, first_shot, readings):
        later = first_shot + np.arange(len(readings["q0"])) >= 1333
        readings["q0"][later] = 30 - np.minimum(readings["q0"][later], 30)

    dfs_pulses.run(example(), shots=2000, seed=1, out="a.dfs")
    tamper(monkeypatch, scramble)
    dfs_pulses.run(example(), shots=2000, seed=1, out="b.dfs")
    for a, b in zip(recorded("a.dfs")[2:], recorded("b.dfs")[2:], strict=True):
        assert np.array_equal(a[:1333], b[:1333])
        assert not np.array_equal(a[1333], b[1333])


def test_analyze_agrees_with_the_run_and_with_its_log():
    result = dfs_pulses.run(example(), shots=2000, seed=1, out="x.dfs")
    assert dfs_pulses.analyze("x.dfs").to_dict() == result.to_dict()
    _, _, estimate, std = recorded("x.dfs")
    assert estimate[-1] == pytest.approx(list(result.estimate.values()), rel=1e-9)
    for shots in 777, 1490:
        early = dfs_pulses.analyze("x.dfs", shots=shots)
        assert np.all(np.abs(estimate[shots - 1] - [*early.estimate.values()]) < 0.2 * std[shots])
        assert std[shots - 1] == pytest.approx([*early.std.values()], rel=0.1)


def test_a_run_stops_at_its_target():
    result = dfs_pulses.run(example(), target={"gradient": "4 pT"}, seed=1, out="x.dfs")
    assert 0.0036 < result.std["gradient"] <= 0.004
    assert result.shots == pytest.approx(result.plan.shots_for({"gradient": "4 pT"}), rel=0.25)
    assert dfs_pulses.resume("x.dfs").shots == result.shots
    assert max(dfs_pulses.resume("x.dfs", target="4 pT").std.values()) <= 0.004
    with pytest.raises(InputError, match="unit is missing"):
        dfs_pulses.run(example(), target=0.004)


def test_wrong_figures_in_the_config_bias_nothing():
    lab = {"gate_error": 0.25, "counts_0": 14.0, "readout_error_1": 0.08}
    tables = example(simulation={"platform": lab, "phase_offset": "0.3 rad"})
    result = dfs_pulses.run(tables, shots=100_000, seed=1)
    assert_recovers(result, sigmas=3)
    assert result.contrast.max() < 0.45
    assert "lost contrast" in result.health


def test_a_vertex_that_alone_has_lost_contrast_gets_its_own_error_bar(monkeypatch):
    real = example()
    real["noise"].append({"name": "stray", "profile": "sign(x)", "std": "0.4 nT"})
    substitute_lab(monkeypatch, real)
    result = dfs_pulses.run(example(), shots=20_000, seed=1)
    faded = np.exp(-((2 * np.pi * 28 * 5e-3 * 4 * 0.4) ** 2) / 2)
    assert np.all(
        np.abs(result.contrast - result.plan.contrast * [faded, 1]) < 3 * result.contrast_std
    )
    assert result.std["gradient"] == pytest.approx(result.std["curvature"] / faded, rel=0.2)


def test_failed_heralds_are_logged_and_left_out():
    result = dfs_pulses.run(example("nv-cryo"), shots=4000, seed=1, out="x.dfs")
    data = dfs_pulses.to_xarray("x.dfs")
    failed = np.flatnonzero(data["heralded"] == 0)
    assert result.failed_heralds == len(failed) == pytest.approx(2000, abs=120)
    assert not data["parity"][failed].any()
    within = failed[(failed > 3000) & (failed < 3499)]
    assert np.array_equal(data["est_dipole"][within], data["est_dipole"][within - 1])


def darken(lab, first_shot, readings):
    readings["q2"] *= first_shot < 8000


def fade(lab, first_shot, readings):
    if first_shot >= 6000:
        readings["q1"][::2] = readings["q1"][::-1][::2]


def creep(lab, first_shot, readings):
    lab.truth = np.array([0.15 + 0.1 * first_shot / 10_000, -0.1])


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        (darken, "dead detector", "q2"),
        (fade, "lost contrast", "fell at"),
        (creep, "drift", "moves"),
    ],
)
def test_trouble_in_mid_campaign_is_named(fault, kind, words, monkeypatch):
    tamper(monkeypatch, fault)
    result = dfs_pulses.run(example(), shots=12_000, seed=1)
    assert words in result.health[kind]
    assert result.health[kind] in result.warnings


def test_a_signal_outside_its_range_is_named():
    result = dfs_pulses.run(example(simulation={"truth": {"gradient": "0.45 nT"}}), seed=1)
    assert "gradient" in result.health["out of range"]


def test_a_field_that_the_config_does_not_list_gives_a_poor_fit(monkeypatch):
    """That shows only where the plan has more independent vertices than signals."""
    rows = np.random.default_rng(4).normal(size=(3, 12)).tolist()
    signals = [{"name": f"s{n}", "values": row, "range": 0.05} for n, row in enumerate(rows)]
    tables = {"signal": signals[:2]}
    real = {"signal": signals, "simulation": {"truth": {"s2": 0.03}}}
    assert np.linalg.matrix_rank(dfs_pulses.plan(tables).vertices) == 3
    substitute_lab(monkeypatch, real)
    assert "poor fit" in dfs_pulses.run(tables, shots=20_000, seed=1).health


def test_healthy_campaigns_raise_no_alarm():
    results = [dfs_pulses.run(example("paper-hexagon"), shots=3000, seed=n) for n in range(8)]
    assert [result.health for result in results] == [{}] * 8

"""A result is right within its error bars, or says that it is not."""

import itertools
import re

import numpy as np
import pytest

import dfs_pulses
from cli.in_process import cli
from dfs_pulses import InputError
from support import assert_recovers, eight_ions, example, ion_pair, studied, twelve_ions

OFF = {
    "positions": [-25.3, -16.8, -10.1, -2.7, 3.2, 9.7, 17.4, 25.1],
    "noise_mean": {"gradient": "3.5 nT"},
}
CHECKS = {"check_share": 0.1}


def sigmas_off(result, name):
    truth = result.plan.config.simulation.truth[result.plan.signals.index(name)]
    return abs(result.estimate[name] - truth) / result.std[name]


def test_checks_feel_neither_signal_nor_noise_and_take_their_share():
    result = dfs_pulses.run(eight_ions(sensing=CHECKS), shots=10_000, seed=1)
    config, checks = result.plan.config, np.array(result.plan.to_dict()["checks"])
    assert np.linalg.matrix_rank(checks) == 5
    assert (
        np.abs(checks @ np.vstack([config.signal_coupling, config.noise_coupling]).T).max() < 1e-6
    )
    assert dfs_pulses.to_xarray(result.file)["check"].mean() == pytest.approx(0.1, abs=0.01)
    assert result.reliable
    assert not result.warnings
    assert "The checks raise no alarm" in repr(result)


def test_checks_find_unstated_position_errors_and_budget_them():
    result = dfs_pulses.run(eight_ions(sensing=CHECKS, simulation=OFF), shots=20_000, seed=1)
    assert sigmas_off(result, "c") > 10
    assert "scatter more" in result.health["poor fit"]
    assert result.budget["scatter"]["c"] == pytest.approx(result.systematic["c"])
    assert_recovers(result, sigmas=3)
    # The shifts are 140 pT/µm × 0.26 µm rms at each of 8 ions, over a lever of 2.6.
    assert result.systematic["c"] == pytest.approx(140 * 0.26 * 8**0.5 / 2.6, rel=0.7)


def test_scatter_that_the_stated_uncertainties_explain_is_no_alarm():
    tables = eight_ions(sensing=CHECKS, simulation=OFF, array={"position_std": 0.25})
    tables["noise"][1]["mean"] = "3.5 nT"
    result = dfs_pulses.run(tables, shots=20_000, seed=1)
    assert result.reliable
    assert result.budget["scatter"]["c"] == 0
    assert_recovers(result)


def test_an_array_without_a_spare_dimension_says_so():
    result = dfs_pulses.run(ion_pair(sensing=CHECKS), shots=100, seed=1)
    assert "no spare dimension" in result.warnings[0]
    assert result.plan.merit == dfs_pulses.plan(ion_pair()).merit


@pytest.mark.slow
def test_vertices_that_disagree_within_the_stated_errors_keep_their_contrast():
    """With more vertices than signals, steady shifts leave phases that no amplitudes fit."""
    rows = np.random.default_rng(4).normal(size=(2, 12)).tolist()
    tables = {
        "signal": [{"name": f"s{n}", "values": row, "range": 0.05} for n, row in enumerate(rows)],
        "platform": {"detuning_std": "0.02 Hz", "gate_error": 0.02},
    }
    study = studied(tables, campaigns=25, shots=2000)
    assert len(study.plan.rates) > 2
    total = np.hypot(study.std[:, -1], study.systematic)
    assert np.std(study.errors[:, -1] / total) == pytest.approx(1, abs=0.25)
    assert np.median((study.std[:, -1] ** 2).sum(axis=1)) == pytest.approx(
        study.bound[-1], rel=0.25
    )
    assert not study.warned.any()


def humming(amplitude, stated=False, **changes):
    """One of the two qubits flips in mid-window, and so lets 50 Hz through."""
    tables = ion_pair(
        {"range": "200 pT"},
        sensing={"time": "20 ms"} | changes,
        simulation={"truth": {"d": "90 pT"}},
    )
    tables["noise"][0]["values"] = [1, 0.3]
    if stated:
        tables["noise"][0]["hum"] = {"50 Hz": amplitude}
    else:
        tables["simulation"]["hum"] = {"uniform": amplitude}
    return tables


@pytest.mark.slow
def test_a_fringe_that_hum_has_inverted_is_not_reliable_and_says_so_first():
    result = dfs_pulses.run(humming("1.9 nT"), shots=5000, seed=1, out="x.dfs")
    assert sigmas_off(result, "d") > 10
    assert not result.reliable
    assert "inverted fringe" in result.health
    assert re.search("hum.*cycles", result.health["lost contrast"])
    assert cli("analyze", "x.dfs").stdout.startswith("NOT RELIABLE")
    page = dfs_pulses.report("x.dfs").read_text("utf-8")
    assert 0 < page.index("NOT RELIABLE") < page.index("Estimates from")


def test_stating_the_hum_or_chopping_cures_it():
    for tables in humming("1.9 nT", stated=True), humming("1.9 nT", chop=True):
        result = dfs_pulses.run(tables, shots=5000, seed=1)
        assert_recovers(result)
        assert result.reliable


def test_stated_hum_that_inverts_a_fringe_is_undone_but_not_relied_on():
    result = dfs_pulses.run(humming("1.9 nT", stated=True, cycles=1), shots=5000, seed=1)
    assert_recovers(result)
    assert not result.reliable
    assert "strong enough to invert" in result.plan.warnings[0]


@pytest.mark.parametrize(
    ("lab", "reliable"), [({"platform": {"gate_error": 0.6}}, True), ({}, False)]
)
def test_a_calibration_tells_a_poor_gate_from_inverting_hum(lab, reliable):
    tables = humming("0 nT" if reliable else "1.9 nT")
    tables["simulation"] |= lab
    dfs_pulses.calibrate(tables, out="c.json")
    assert dfs_pulses.run(tables, shots=5000, seed=1, calibration="c.json").reliable == reliable


def test_another_vertex_shows_that_an_inverted_fringe_only_meets_a_cautious_prediction():
    tables = twelve_ions(gate_error=0.06)
    tables["signal"].append(tables["signal"][0] | {"name": "curvature", "profile": "(x/40)**2"})
    tables["simulation"] = {
        "truth": {"curvature": "40 pT", "cubic": "-220 pT"},
        "hum": {"uniform": "1.3 nT"},
        "platform": {"gate_error": 0.01},
    }
    result = dfs_pulses.run(tables, shots=40_000, seed=0)
    assert sigmas_off(result, "cubic") > 10
    assert "inverted fringe" in result.health


def test_a_calibration_shows_that_too():
    tables = humming("1.9 nT")
    tables["signal"][0]["range"] = "150 pT"
    tables["platform"]["gate_error"] = 0.5
    tables["simulation"]["platform"] = {"gate_error": 0.01}
    dfs_pulses.calibrate(tables, out="c.json")
    result = dfs_pulses.run(tables, shots=30_000, seed=1, calibration="c.json")
    assert sigmas_off(result, "d") > 10
    assert "inverted fringe" in result.health


@pytest.mark.parametrize("chop", [False, True])
def test_real_lock_in_shots_say_how_well_the_pulses_must_be_tuned(chop):
    tables = ion_pair({"range": "200 pT"}, sensing={"frequency": "100 Hz", "chop": chop})
    tables["simulation"] = {"truth": {"d": "40 pT"}}
    rehearsed = dfs_pulses.run(tables, shots=2000, seed=1)
    real = dfs_pulses.import_shots(tables, dfs_pulses.export(rehearsed.file, "x.csv"))
    said = re.findall(r"π time is right to ([\d.]+)%", " ".join(real.warnings))
    phase_error = real.std["d"] * 2 * np.pi * 28e-3 * 0.1 * 2 / np.pi
    tolerance = pytest.approx(100 * np.sqrt(phase_error / 2) / np.pi, abs=0.1)
    assert list(map(float, said)) == [tolerance] * (not chop)
    assert not rehearsed.warnings


def slowly_noisy(correlation_time, **changes):
    tables = eight_ions(array={"position_std": "0.25 um"}, **changes)
    tables["noise"][1] |= {"std": "3.5 nT", "correlation_time": correlation_time}
    return tables


@pytest.mark.slow
def test_noise_that_is_slower_than_the_campaign_is_budgeted_as_a_steady_field():
    def floor(tables):
        return dfs_pulses.plan(tables).systematic["c"]

    steady = eight_ions(array={"position_std": "0.25 um"})
    none = floor(steady)
    steady["noise"][1]["mean"] = "3.5 nT"
    assert floor(slowly_noisy("250 h")) == pytest.approx(floor(steady), rel=0.01)
    # Over one correlation time, an Ornstein-Uhlenbeck process's mean keeps 2/e of its variance.
    plan = dfs_pulses.plan(slowly_noisy("250 h"))
    once = floor(slowly_noisy(f"{plan.config.run.shots * plan.shot_duration} s"))
    assert (once**2 - none**2) / (floor(steady) ** 2 - none**2) == pytest.approx(2 / np.e, rel=0.03)
    assert floor(slowly_noisy("250 h", sensing={"chop": True})) == pytest.approx(none, rel=0.05)
    study = studied(slowly_noisy("24 h"), campaigns=30, shots=2000, seed=1)
    errors = np.abs(study.errors[:, -1])
    assert np.mean(errors < 1.96 * study.std[:, -1]) < 0.7
    assert np.mean(errors < 1.96 * np.hypot(study.std[:, -1], study.systematic)) > 0.85


def test_an_apparatus_phase_that_may_invert_the_fringe_is_found():
    tables = ion_pair(
        {"range": "130 pT"}, simulation={"truth": {"d": "90 pT"}, "phase_offset": "2.4 rad"}
    )
    result = dfs_pulses.run(tables, shots=3000, seed=1)
    assert sigmas_off(result, "d") > 10
    assert "apparatus" in result.health["inverted fringe"]


@pytest.mark.slow
@pytest.mark.parametrize("fringes", [0.1, 1, 10])
def test_an_unannounced_ramp_is_not_reliable_and_its_wander_cures_it(fringes):
    ramp = {"truth": {"d": "-1.5 nT"}, "drift": {"d": f"{fringes * 357 / 325} pT/s"}}
    result = dfs_pulses.run(ion_pair(simulation=ramp), shots=3000, seed=1)
    assert not result.reliable
    assert {"course", "allan"} <= dfs_pulses.figures(result).keys()
    advice = dict(re.findall(r'(\w+) = "(.*?)"', result.health["drift"]))
    assert_recovers(dfs_pulses.run(ion_pair(advice, simulation=ramp), shots=3000, seed=1))


def test_a_campaign_that_the_ladder_has_used_up_is_too_short():
    tables = ion_pair({"range": "100 nT"})
    assert list(dfs_pulses.run(tables, shots=700, seed=1, out="x.dfs").health) == ["too short"]
    assert dfs_pulses.resume("x.dfs", target="20 pT").reliable


def test_an_ambiguous_result_never_reassures():
    result = dfs_pulses.run(ion_pair(), shots=20, seed=1)
    assert not result.reliable
    assert "may be off by more than its error bar" in result.health["ambiguous"]


def test_a_measured_contrast_replaces_the_prediction_and_the_lab_follows():
    result = dfs_pulses.run(example(platform={"contrast": 0.41}), shots=40_000, seed=1)
    assert result.plan.contrast == pytest.approx([0.41, 0.41])
    assert np.all(np.abs(result.contrast - 0.41) < 3 * result.contrast_std)
    assert result.plan.lower_bound == pytest.approx(result.plan.merit, rel=1e-4)
    assert result.reliable


@pytest.mark.slow
def test_the_contrasts_error_bars_hold_near_one():
    """In campaigns and in calibrations, where an unlucky fit finds no odd shot at a peak."""
    tables = {
        "signal": [{"name": "a", "values": [1, -1], "range": 0.3}],
        "platform": {"gate_error": 0.02},
    }
    misses = np.zeros(2)
    for seed in range(30):
        result = dfs_pulses.run(tables, shots=200, seed=seed)
        (fringe,) = dfs_pulses.calibrate(tables, shots=200, seed=seed, out="c.json").fringes
        found = [result.contrast[0], fringe.contrast], [result.contrast_std[0], fringe.contrast_std]
        misses += np.abs(np.subtract(found[0], 0.98)) > 1.96 * np.array(found[1])
    assert misses.max() <= 4


OPTIONS = {
    "uncertainties": {"array": {"position_std": "20 nm"}, "platform": {"detuning_std": "0.02 Hz"}},
    "checks": {"sensing": CHECKS},
    "chop": {"sensing": {"chop": True}},
    "wander": {"signal": {"wander": "100 pT", "correlation_time": "1 h"}},
    "hum": {"noise": {"hum": {"50 Hz": "1 nT"}}},
    "lock-in": {"sensing": {"frequency": "500 Hz"}},
    "T2*": {"platform": {"dephasing_time": "100 ms"}},
    "one detector": {"platform": {"detectors": [[0, 1]]}},
}


@pytest.mark.parametrize("pair", [*itertools.combinations(OPTIONS, 2)], ids=" and ".join)
def test_each_pair_of_options_works_or_is_refused_by_name(pair):
    tables = eight_ions(array={"positions": [-25, -9, 4, 25]})
    for table, keys in (item for option in pair for item in OPTIONS[option].items()):
        (tables[table][0] if table in ("signal", "noise") else tables[table]).update(keys)
    if pair == ("chop", "wander"):
        with pytest.raises(InputError, match="chop cannot be combined with the `wander`"):
            dfs_pulses.plan(tables)
        return
    result = dfs_pulses.run(tables, shots=2000, seed=1)
    assert_recovers(result)
    assert not result.health
    bound = result.plan.tracking_error.get("c", np.sqrt(result.plan.covariance[0, 0] / 2000))
    assert result.std["c"] == pytest.approx(bound, rel=0.3)


@pytest.mark.slow
def test_the_limit_that_passing_checks_print_holds_the_shifts_that_are_there():
    """With so few shots, the checks are about as likely to miss these errors as to find them."""
    spread = np.random.default_rng(1).normal(0, 0.15, (12, 8))
    truth, passed = 140 * 0.15 * 8**0.5 / 2.6, []
    for seed, errors in enumerate(spread):
        world = OFF | {"positions": np.add(eight_ions()["array"]["positions"], errors)}
        result = dfs_pulses.run(eight_ions(sensing=CHECKS, simulation=world), shots=4000, seed=seed)
        passed += [result.to_dict()["scatter_limit"]["c"]] if result.reliable else []
    assert len(passed) > 3
    assert np.mean(np.array(passed) > truth) > 0.7


def test_a_calibration_says_when_the_pulses_are_not_at_fault():
    assert "Suspect hum" in dfs_pulses.calibrate(humming("1.9 nT"), out="c.json").warnings[-1]


@pytest.mark.slow
def test_a_target_is_not_met_by_a_lucky_contrast():
    tables = ion_pair({"range": "130 pT"}, platform={"contrast": 0.15}, simulation={"truth": {}})
    results = [dfs_pulses.run(tables, target="8 pT", seed=seed) for seed in range(12)]
    assert min(result.shots for result in results) > results[0].plan.covariance[0, 0] / 8**2 / 1.6

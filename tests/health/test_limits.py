"""Each refinement of the tests of health has a case here that fails without it."""

import re

import numpy as np
import pytest

import dfs_pulses
from closed_form_lab import FRINGE, campaigns, in_range, mirrored_pairs, pair, play, ramp, world
from support import example, ion_pair


def with_checks(share):
    """Four ions and two signals leave room for one check."""
    return example(sensing={"check_share": share}, platform={"readout": "bits"})


def once(tables, shots, seed=0, **lab):
    """The assessment of one campaign. An argument may be a function of the model and the shots."""
    experiment, numbers = dfs_pulses.plan(tables).experiment, np.arange(shots)[:, None]
    lab = {key: x(experiment.model, numbers) if callable(x) else x for key, x in lab.items()}
    return play(experiment, seed, **in_range(np.random.default_rng(seed), experiment, shots) | lab)


def test_a_ramp_cannot_hide_while_the_ladder_is_climbed():
    assert campaigns(pair(0.95, 28), 200, 400, ramp(0.1, 0.5)).confidently_wrong == 0


def test_a_slight_ramp_is_found():
    assert campaigns(pair(0.95, 0.3), 40, 2000, ramp(0.06, 0.06)).warned("drift") >= 24


def test_a_ramp_of_half_a_fringe_is_not_taken_for_a_low_contrast():
    assert campaigns(pair(0.95, 28), 40, 500, ramp(0.4, 0.6)).warned("drift") == 40


def test_a_ramp_of_many_fringes_is_called_a_drift():
    assert campaigns(pair(0.95, 0.3), 20, 1000, ramp(15, 30)).warned("drift") == 20


def test_rungs_that_disagree_give_an_inverting_apparatus_away():
    assert campaigns(pair(0.9, 2), 20, 4000, world(apparatus=3.1)).confidently_wrong <= 2


def test_an_apparatus_phase_is_harmless_where_the_range_rules_an_inversion_out():
    found = campaigns(pair(0.9, 0.1), 10, 2000, world(apparatus=0.6))
    assert found.reliable.all()
    assert found.off.max() < 3.5


@pytest.mark.slow
def test_clean_campaigns_rarely_draw_a_warning():
    found = campaigns(pair(0.9, 1), 200, 1500)
    assert sum(map(bool, found.kinds)) <= 3
    assert 0.92 < found.coverage < 0.98
    assert found.bar_ratio < 1.2


@pytest.mark.parametrize(("periods", "size", "least"), [(1, 0.02, 27), (4, 0.024, 15)])
def test_slow_and_faster_swings_are_found(periods, size, least):
    swing = world(lambda g, n: FRINGE * size * np.cos(2 * np.pi * periods * n / len(n)))
    assert campaigns(pair(0.95, 0.3), 60, 4000, swing).warned("drift") >= least


def test_the_advised_wander_is_about_twice_a_small_swing():
    truth = np.linspace(0, 0.3 * FRINGE, 3000)[:, None]
    texts = [once(pair(0.95, 28), 3000, seed, truth=truth).health["drift"] for seed in range(7)]
    advised = np.median([float(re.search(r'wander = "(\S+)', text)[1]) for text in texts])
    assert 1.8 < advised / (0.3 * FRINGE) < 4


def test_a_drift_that_chopping_cancels_draws_no_warning_of_drift():
    tables = pair(0.95, 0.3)
    tables["sensing"]["chop"] = True
    assert "drift" not in once(tables, 4000, offset=lambda model, n: 1.5 * n / len(n)).health


def test_a_fall_in_one_group_of_many_is_placed():
    def one_fails(model, n):
        return (np.arange(len(model.time)) != model.longest[0]) | (n < 10_000)

    text = once(mirrored_pairs(8), 20_000, factor=one_fails).health["lost contrast"]
    assert "group 0 of vertex 0 at 0.005 s fell at about shot" in text


def test_a_fall_too_brief_for_any_one_group_is_found_in_all_together():
    brief = world(factor=lambda g, n: (n < 4000) | (n >= 4250))
    assert campaigns(mirrored_pairs(8), 8, 6000, brief).warned("lost contrast") >= 7


def test_the_shots_that_a_warning_names_hold_the_whole_fall():
    failing = {"factor": lambda model, n: (n < 2500) | (n >= 4500)}
    findings = (once(pair(0.9, 0.3), 6000, seed, **failing).findings for seed in range(30))
    spans = [x.shots for found in findings for x in found if x.shots]
    assert len(spans) > 20
    assert np.mean([x.start <= 2500 and x.stop >= 4500 for x in spans]) > 0.85


def test_a_long_campaign_does_not_warn_of_what_is_sure_but_slight():
    """A tenth of the contrast, and phases of the apparatus and of a short rung's pulses."""
    found = once(
        pair(0.98, 1),
        2_000_000,
        factor=lambda model, n: 1 - 0.1 * (n > len(n) / 2),
        apparatus=0.15,
        offset=lambda model, n: 0.1 * (model.time_share < 1),
        truth=np.full((2_000_000, 1), 2.0),
    )
    assert not found.health


def test_a_contrast_that_is_low_by_chance_is_not_called_inverted():
    assert campaigns(pair(0.3, 0.3), 60, 150).warned("inverted fringe") <= 1


def test_a_check_without_contrast_cannot_invert_a_signal():
    def faint_checks(model, n):
        return np.where(np.isin(np.arange(len(model.time)), model.checks), 0.2, 1)

    found = once(with_checks(0.3), 6000, factor=faint_checks)
    assert list(found.health) == ["lost contrast"]


def test_lopsided_detectors_in_half_a_scan_are_no_lone_fringe():
    generator, phase = np.random.default_rng(1), np.repeat(np.arange(6) * np.pi / 12, 500)
    first = generator.integers(2, size=len(phase))
    odd = generator.random(len(phase)) > (1 + 0.9 * np.cos(2 * phase)) / 2
    bits = np.c_[first, first ^ odd] * (generator.random((len(phase), 2)) > 0.15)
    np.savetxt("scan.csv", np.c_[phase, bits], "%g", ",", header="phase,q0,q1", comments="")
    figures = {"readout": "bits", "readout_error_0": 0.0, "readout_error_1": 0.15}
    result = dfs_pulses.import_shots(ion_pair({"range": "100 pT"}, platform=figures), "scan.csv")
    assert result.assessment.tested["lone fringes"] == []


@pytest.mark.parametrize(("hertz", "least"), [(30, 0.85), (10, 0.74)])
def test_one_check_widens_the_error_enough_for_the_shifts_that_it_finds(hertz, least):
    """Also where the scatter is too small for an alarm."""
    experiment, covered = dfs_pulses.plan(with_checks(0.3)).experiment, []
    for seed in range(60):
        shifts = np.random.default_rng(seed).normal(0, 2 * np.pi * hertz, experiment.config.qubits)
        found = play(experiment, seed, np.zeros((2000, 2)), offset=experiment.exposure @ shifts)
        variance = np.diag(found.conclusion.covariance) + found.budget.std**2
        covered.append(np.abs(found.conclusion.value) < 1.96 * np.sqrt(variance))
    assert np.mean(covered) > least

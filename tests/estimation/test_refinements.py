"""Each refinement of the estimator has a case here that fails without it."""

import numpy as np
import pytest

import dfs_pulses
from closed_form_lab import FRINGE, campaigns, in_range, mirrored_pairs, pair, play, world
from dfs_pulses.estimation.fit import fit, influence
from dfs_pulses.estimation.fringes import moments
from dfs_pulses.estimation.readout import Readout, look_like_bits
from dfs_pulses.estimation.tally import Outcomes, Tally
from support import example, ion_pair, recorded

# Steady signals


@pytest.mark.slow
def test_error_bars_do_not_trust_a_lucky_contrast():
    found = campaigns(pair(0.15, 0.3), 200, 1000)
    assert np.mean(found.off[found.reliable] < 1.96) > 0.92
    assert np.quantile(found.stds**2 / found.bound, 0.1) > 0.9


@pytest.mark.slow
def test_error_bars_allow_for_luck_when_the_config_overstates_the_contrast():
    assert campaigns(pair(0.5, 0.3), 500, 2000, world(factor=0.3)).coverage > 0.93


def test_other_fringes_tell_a_lucky_contrast_where_the_config_cannot():
    tables = example(platform={"preset": "ideal"})
    tables["signal"] = [signal | {"range": "0.1 nT"} for signal in tables["signal"]]
    found = campaigns(tables, 100, 1500, world(factor=0.4))
    assert np.quantile(found.stds**2 / (found.bound / 0.4**2), 0.05) > 0.63


def test_a_gate_that_fails_for_good_is_noticed():
    failing = world(factor=lambda g, n: n < 1500)
    assert campaigns(pair(0.9, 0.3), 20, 5000, failing).warned("lost contrast") == 20


def test_a_long_ladder_is_climbed_soon_and_surely():
    found = campaigns(pair(0.4, 30), 30, 6000)
    assert found.warned("ambiguous") == 0
    assert found.bar_ratio < 1.8


def test_rungs_are_tested_beyond_what_makes_them_clear():
    """A rung that is only just clear, or clear by luck, may cease to be so."""
    assert campaigns(pair(0.4, 30), 100, 4000).warned("ambiguous") <= 1


def test_no_fringe_at_all_is_ambiguous():
    assert campaigns(pair(0.9, 0.3), 20, 500, world(factor=0.0)).warned("ambiguous") == 20


def test_a_dead_group_among_many_leaves_the_turns_certain():
    found = campaigns(mirrored_pairs(4), 3, 4000)
    dead = campaigns(mirrored_pairs(4), 3, 4000, _without_the_first_group)
    assert dead.warned("ambiguous") == 0
    assert dead.bar_ratio > 1.5 * found.bar_ratio


def _without_the_first_group(generator, experiment, shots):
    factor = np.arange(len(experiment.model.time)) != experiment.model.longest[0]
    return in_range(generator, experiment, shots) | {"factor": factor}


def test_short_rungs_stay_watched():
    jump = world(lambda g, n: FRINGE * (n > 2000))
    assert np.abs(campaigns(pair(0.9, 2), 5, 60_000, jump).errors).max() < FRINGE / 4


def test_error_bars_hold_before_the_turns_are_counted():
    found = campaigns(pair(0.5, 30), 60, 200)
    assert found.coverage > 0.93
    assert found.stds.max() < 1.5 * 30 * FRINGE


def test_a_rung_cannot_narrow_a_belief_that_spans_several_turns():
    """The shortest of two rungs has no shots, so the other leaves all its turns open."""
    model = dfs_pulses.plan(pair(1, 1.05)).experiment.model
    tally = Tally(model, 0)
    theta, shots = model.probes.theta, 100.0 * model.probes.fringe
    tally.by_probe += moments(np.sign(np.sin(theta + 0.2)), theta, shots)
    (variance,) = fit(model, tally).phases.variance
    assert variance == pytest.approx(model.reach[0] ** 2 / 3, rel=0.02)


def test_a_clear_fringe_whose_turn_is_open_is_ambiguous():
    found = campaigns(pair(0.4, 30), 60, 600)
    open_ = found.stds[:, 0] > FRINGE / 4
    assert open_.sum() > 20
    assert all("ambiguous" in kinds for kinds, x in zip(found.kinds, open_, strict=True) if x)


def test_steering_settles_whether_hum_has_inverted_a_fringe():
    exposed = pair(0.7, 0.3, noise=(1, 0.3))
    assert campaigns(exposed, 40, 1000).warned("too short") == 0
    assert not campaigns(exposed, 40, 1000, world(factor=-0.4)).reliable.any()


def test_a_contrast_halfway_to_inverted_is_not_tested_for_ever():
    found = campaigns(pair(0.9, 0.3, noise=(1, 0.3)), 15, 5000, world(factor=0.68))
    assert found.warned("too short") == 0


@pytest.mark.parametrize(
    "changes", [{"sensing": {"chop": True}}, {"platform": {"preset": "ideal"}}]
)
def test_the_logged_estimates_lead_up_to_the_next_fit(changes):
    """Shots with the source off count too."""
    tables = ion_pair({"range": "100 pT"}, simulation={"truth": {"d": "50 pT"}}, **changes)
    misses = []
    for seed in range(10):
        result = dfs_pulses.run(tables, shots=799, seed=seed)
        logged = recorded(result.file)[2][-1, 0]
        misses.append((logged - result.estimate["d"]) / result.std["d"])
    assert np.sqrt(np.mean(np.square(misses))) < 0.15


def test_one_wrong_parity_on_a_perfect_fringe_moves_the_log_by_little():
    experiment = dfs_pulses.plan(pair(1, 0.3)).experiment
    model = experiment.model
    found = fit(model, play(experiment, 0, np.zeros((200, 1))).conclusion.tally)
    near_the_top = np.array([[0.01 - found.foretold[0]]])
    wrong = Outcomes(np.array([[0]]), near_the_top, None, np.array([[-1.0]]), None, None)
    step = influence(model, found, wrong)[0].item() * found.phases.variance[0]
    assert found.fringes.contrast[0] == 1
    assert abs(step) < found.phases.variance[0] ** 0.5


# Groups


def test_groups_that_share_their_phase_are_steered_for_the_best_of_all():
    """They keep some tests, and those on which the estimate rests most come first."""
    assert campaigns(mirrored_pairs(4), 60, 4000, world(may_aim=False)).bar_ratio < 1.46


def test_groups_with_offsets_come_near_the_bound():
    assert campaigns(mirrored_pairs(8), 15, 6000).bar_ratio < 1.1


def test_settings_are_aimed_anew_only_while_that_gains_something():
    experiment = dfs_pulses.plan(mirrored_pairs(4)).experiment
    found = play(experiment, 0, np.full((60_000, 1), 3.0))
    assert 1 <= len(found.record.experiment.record.aims) <= 3


def test_chance_never_makes_groups_seem_better_than_independent():
    experiment = dfs_pulses.plan(mirrored_pairs(4)).experiment
    crowding = [play(experiment, n, np.zeros((600, 1))).conclusion.crowding for n in range(8)]
    assert np.min(crowding) == 1


# Readout


def test_a_reading_that_a_calibration_saw_once_counts_by_the_poisson_shape_too():
    platform = dfs_pulses.load_config(ion_pair(platform={"readout": "counts"})).platform
    bright, dark = [0, 0, 0, 0, 0, 0, 0, 10, 0, 10], [15, 4, 0, 0, 1, 0, 0, 0, 0, 0]
    weights = Readout.of(platform, [[bright] * 2, [dark] * 2]).weights(np.array([[8, 4]]))
    assert 0.99 < weights[0, 0] <= 1
    assert abs(weights[0, 1]) < 0.3


def test_a_calibration_without_wrong_bits_does_not_rule_them_out():
    platform = dfs_pulses.load_config(ion_pair(platform={"readout": "bits"})).platform
    readout = Readout.of(platform, [[[50, 0]] * 2, [[0, 50]] * 2])
    assert readout.weights(np.array([[0, 1]]))[0] == pytest.approx([50 / 51, -50 / 51])


def test_counts_far_from_both_means_still_point_to_the_nearer():
    figures = {"readout": "counts", "counts_0": 9000.0, "counts_1": 2000.0, "preset": "ideal"}
    readout = Readout.of(dfs_pulses.load_config(ion_pair(platform=figures)).platform)
    assert readout.weights(np.array([[0, 10**6]]))[0] == pytest.approx([-1, 1])


def test_a_few_dark_shots_are_not_taken_for_bits():
    platform = dfs_pulses.load_config(ion_pair(platform={"readout": "counts"})).platform
    assert not look_like_bits(platform, np.array([[0, 1], [1, 0]]))
    assert look_like_bits(platform, np.tile([[0, 1], [1, 0]], (10, 1)))


# Tracking


def test_tracking_finds_the_fringe_soon():
    assert campaigns(pair(0.9, 30, 5), 15, 500).warned("ambiguous") <= 1


def test_a_tracked_rung_that_disagrees_is_a_poor_fit():
    """The shortest rung alone has a further phase of 0.7 rad."""

    def shifted(generator, experiment, shots):
        offset = 0.7 * (np.arange(len(experiment.model.time)) == 0)
        return in_range(generator, experiment, shots) | {"offset": offset}

    assert campaigns(pair(0.9, 1, 5), 2, 16_000, shifted).warned("poor fit") == 2


def test_a_round_ends_before_the_aim_is_stale():
    tables = pair(0.1, 0.05, 0.7)
    tables["signal"][0]["correlation_time"] = "50 s"
    diffusion = 2 * 0.7**2 / 50 * 0.1 * (2 * np.pi / FRINGE) ** 2  # rad² a shot
    with dfs_pulses.start(tables, seed=1) as campaign:
        for _ in range(20):
            campaign.tell(
                np.random.default_rng(1).integers(2, size=(shots := len(campaign.ask()), 2))
            )
            assert shots * diffusion <= 0.3**2


def test_tracking_learns_the_real_contrast():
    found = campaigns(pair(0.9, 3, 5), 10, 2000, world(factor=0.55))
    assert found.warned("ambiguous") <= 2


@pytest.mark.slow
def test_a_shortest_rung_on_a_wrong_turn_is_sought_anew():
    """About one search in a hundred starts there, and all other rungs then agree with it."""
    assert np.abs(campaigns(pair(0.9, 30, 5), 100, 500).errors).max() < FRINGE


def test_a_jump_by_a_fringe_is_found_and_leaves_the_result_reliable():
    found = campaigns(pair(0.9, 3, 5), 8, 3000, world(lambda g, n: FRINGE * (n > 1000)))
    assert found.warned("lost fringe") >= 7
    assert found.reliable.sum() >= 7
    assert found.confidently_wrong == 0


def test_after_a_pause_the_turns_are_counted_anew():
    def paused(generator, experiment, shots):
        lab = in_range(generator, experiment, shots)
        lab["truth"][400:] += generator.normal(0, np.sqrt(experiment.motion.diffusion * 200))
        return lab | {"pauses": 200.0 * (np.arange(shots) == 400)}

    assert campaigns(pair(0.9, 3, 8), 40, 410, paused).confidently_wrong == 0


@pytest.mark.slow
def test_a_failed_gate_soon_widens_a_tracked_error():
    """A hundred shots on, 25% are reliable and 89% covered. Unwatched, it is 54% and 80%."""
    found = campaigns(pair(0.9, 1, 6), 150, 700, world(factor=lambda g, n: n < 600))
    assert found.reliable.mean() < 0.35
    assert found.coverage > 0.85


def test_tracking_forgets_a_failed_gate_that_has_healed():
    found = campaigns(pair(0.9, 1, 6), 12, 1800, world(factor=lambda g, n: (n < 500) | (n > 900)))
    assert found.reliable.all()
    assert found.warned("lost fringe") >= 11
    assert found.off.max() < 3.5


@pytest.mark.slow
def test_tracking_settles_whether_hum_has_inverted_a_faint_fringe():
    """And beyond what the verdict asks, so that later shots do not undo it."""
    assert campaigns(pair(0.45, 0.2, 1.5, noise=(1, 0.3)), 120, 2000).warned("too short") == 0


@pytest.mark.parametrize(
    ("tables", "shots", "most"),
    [(mirrored_pairs(12, "3 nT"), 1500, 0.1), (pair(0.98, 30, 5), 15_000, 0.036)],
)
def test_a_healthy_filter_seldom_widens_its_error(tables, shots, most):
    """Not by the chance of many groups, nor for each wrong parity at a high contrast."""
    std = recorded(dfs_pulses.run(tables, shots=shots, seed=1).file)[3][min(2000, shots // 3) :, 0]
    assert np.mean(std > 1.3 * np.median(std)) < most


def test_doubt_about_a_faint_fringe_takes_few_shots():
    experiment = dfs_pulses.plan(pair(0.3, 3, 1)).experiment
    lab = in_range(np.random.default_rng(0), experiment, 30_000)
    shots = play(experiment, 0, **lab).record.sums[0, 40:].real.sum(axis=0)
    assert shots[:-1].sum() / shots.sum() < 0.07


def mixed(**sensing):
    """Four ions, with a gradient that wanders and a curvature that does not."""
    tables = example(sensing=sensing, platform={"readout": "bits"})
    tables["signal"][0] |= {"wander": "0.5 nT", "correlation_time": "20 min"}
    tables["signal"][1]["range"] = "5 nT"
    return dfs_pulses.plan(tables).experiment


@pytest.mark.parametrize("jumping", [0, 1])
def test_a_lost_fringe_costs_a_steady_signal_its_shots_only_if_it_has_jumped(jumping):
    experiment = mixed()
    truth = in_range(np.random.default_rng(0), experiment, 6000)["truth"] / 4
    fringe = 2 * np.pi / np.abs(experiment.model.slopes[:, jumping]).max()
    truth[3000:, jumping] += fringe
    found = play(experiment, 0, truth)
    std = np.sqrt(np.diag(found.conclusion.covariance))
    assert "lost fringe" in found.health
    assert np.all(np.abs(found.conclusion.value - truth[-1]) < 4 * std)
    unbroken = play(experiment, 0, truth[:1].repeat(6000, axis=0)).conclusion.covariance[1, 1]
    assert (std[1] ** 2 < 1.7 * unbroken) == (jumping == 0)


def test_checks_are_measured_while_signals_are_tracked():
    experiment = mixed(check_share=0.1)
    found = play(experiment, 0, **in_range(np.random.default_rng(0), experiment, 3000))
    assert np.all(found.conclusion.fringes.significance[experiment.model.checks] > 12)
    assert found.scatter.points

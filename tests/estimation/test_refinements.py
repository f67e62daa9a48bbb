"""Each refinement of the estimator and of its tests has a case here that fails without it."""

import numpy as np
import pytest

import dfs_pulses
from closed_form_lab import campaigns, in_range

FRINGE = 10.0  # Hz


def pair(contrast, fringes, wander=None, noise=(1, 1)):
    """Two sensors with a range of so many fringes. A `wander` of 5 is tracked to 0.3 rad."""
    signal = {"name": "d", "values": [-0.5, 0.5], "unit": "Hz", "range": f"{fringes * FRINGE} Hz"}
    if wander:
        signal |= {"wander": f"{wander} Hz", "correlation_time": "1000 s"}
    return {
        "signal": [signal],
        "noise": [{"name": "u", "values": list(noise), "std": "1 kHz"}],
        "sensing": {"time": "100 ms"},
        "platform": {"preset": "ideal", "gate_error": 1 - contrast},
    }


def world(added=None, **arguments):
    """`added(generator, shot numbers)` goes to the truth. An argument may be such a function."""

    def make(generator, experiment, shots):
        lab, numbers = in_range(generator, experiment, shots), np.arange(shots)[:, None]
        if added:
            lab["truth"] = lab["truth"] / 2 + added(generator, numbers)
        return lab | {k: x(generator, numbers) if callable(x) else x for k, x in arguments.items()}

    return make


def ramp(fewest, most):
    """Over so many fringes in the campaign."""
    return world(lambda g, n: n / len(n) * FRINGE * g.uniform(fewest, most))


# Steady signals


@pytest.mark.slow
def test_error_bars_do_not_trust_a_lucky_contrast():
    found = campaigns(pair(0.15, 0.3), 200, 1000)
    assert np.mean(found.off[found.reliable] < 1.96) > 0.92
    assert np.quantile(found.stds**2 / found.bound, 0.1) > 0.9


@pytest.mark.slow
def test_error_bars_allow_for_luck_when_the_config_overstates_the_contrast():
    assert campaigns(pair(0.5, 0.3), 500, 2000, world(factor=0.3)).coverage > 0.93


def test_a_gate_that_fails_for_good_is_noticed():
    failing = world(factor=lambda g, n: n < 1500)
    assert campaigns(pair(0.9, 0.3), 20, 5000, failing).warned("lost contrast") == 20


def test_a_long_ladder_is_climbed_soon_and_surely():
    found = campaigns(pair(0.4, 30), 30, 6000)
    assert found.warned("ambiguous") == 0
    assert np.median(found.stds**2 / found.bound) < 1.8


def test_short_rungs_stay_watched():
    jump = world(lambda g, n: FRINGE * (n > 2000))
    assert np.abs(campaigns(pair(0.9, 2), 5, 60_000, jump).errors).max() < FRINGE / 4


def test_error_bars_hold_before_the_turns_are_counted():
    found = campaigns(pair(0.5, 30), 60, 200)
    assert found.coverage > 0.93
    assert found.stds.max() < 1.5 * 30 * FRINGE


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


# Health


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
    assert np.median(found.stds**2 / found.bound) < 1.2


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

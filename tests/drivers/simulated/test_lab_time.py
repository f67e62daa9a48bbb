"""Fields that move from shot to shot."""

import numpy as np
import pytest
from scipy import stats

from dfs_drivers.simulated.wander import wander_at, wander_integral
from dfs_pulses import InputError
from support import Bench, chain

WEEK = 7 * 86_400
RADIANS = 2 * np.pi * 28 * 1e-3  # for 1 nT in 1 ms


def one_qubit(noise=(), **simulation):
    """A bench, and a shot of 1 ms whose mean parity is -sin φ."""
    tables = chain(1, "ideal", "1 ms", "0 nT")
    tables["signal"][0]["values"] = [1]
    tables["noise"] = [{"name": "b", "values": [1], "unit": "nT", **dict(noise)}]
    tables["simulation"] |= simulation
    bench = Bench(tables)
    return bench.lab, bench.load(bench.program(bench.run([1]), np.pi / 2))


@pytest.mark.parametrize("tau", [3.0, 1e6, 3 * 3600e9, 1e18])
def test_the_process_has_the_covariance_of_ornstein_and_uhlenbeck(tau):
    """Its innovations, at uneven times a week into the campaign, are white and Gaussian."""
    gaps = np.ceil(min(tau, 1e14) * 10 ** np.random.default_rng(1).uniform(-7, 1, 8000))
    times = WEEK * 10**9 + np.cumsum(gaps.astype(np.int64))
    values, kept = wander_at(times, tau, 1, "x"), np.exp(-gaps[1:] / tau)
    innovations = (values[1:] - kept * values[:-1]) / np.sqrt(1 - kept**2)
    assert stats.kstest(innovations, "norm").pvalue > 1e-3
    assert innovations.std() == pytest.approx(1, abs=0.03)
    assert abs(np.corrcoef(innovations[1:], innovations[:-1])[0, 1]) < 0.04


@pytest.mark.parametrize("time", [0, 2**25, 123_456_789])
def test_the_process_is_stationary_from_the_start(time):
    values = [wander_at(np.full(4000, time), 1e6, s, "x", np.arange(4000)) for s in (1, 2)]
    assert stats.kstest(values[0], "norm").pvalue > 1e-3
    assert abs(np.corrcoef(values)[0, 1]) < 0.05


def test_integrals_over_neighbouring_shots_are_those_of_one_process():
    shots, x = 40_000, 0.5  # each shot lasts x correlation times
    ends = wander_at(np.arange(shots + 1) * 1000, 1000 / x, 1, "x")
    knots = np.array([0.0, 100, 700, 1000])[:, None] * np.ones(shots)
    draws = np.random.default_rng(1).normal(size=(2, *knots.shape))
    area = wander_integral(knots, 1000 / x, np.array([ends[:-1], ends[1:]]), draws)[-1] * x / 1000
    variance, covariance = 2 * (x + np.expm1(-x)), np.expm1(-x) ** 2
    assert area.var() == pytest.approx(variance, rel=0.04)
    assert np.diff(area).var() == pytest.approx(2 * (variance - covariance), rel=0.02)


WANDERING = {
    "truth": {"a": "2 nT"},
    "wander": {"a": "3 nT"},
    "correlation_time": {"a": "50 ms"},
    "drift": {"a": "-0.1 nT/s"},
}


def test_signals_are_truth_plus_drift_plus_wander():
    lab, _ = one_qubit(**WANDERING)
    times = np.arange(20_000) * 0.05
    lab.truth = np.array([5.0])
    wander = lab.signals_at(times, 4)[:, 0] - (5 - 0.1 * times)
    assert wander.mean() == pytest.approx(0, abs=0.1)
    assert wander.std() == pytest.approx(3, rel=0.03)
    assert np.corrcoef(wander[1:], wander[:-1])[0, 1] == pytest.approx(np.exp(-1), abs=0.02)


def test_the_qubits_feel_the_signals_that_the_lab_reports():
    lab, place = one_qubit(**WANDERING)
    times = np.arange(20_000) * 0.002
    parity = 1 - 2 * lab.play(np.full(len(times), place), 0, 4, times)["q0"]
    expected = -np.sin(RADIANS * lab.signals_at(times, 4)[:, 0])
    assert parity @ expected / (expected @ expected) == pytest.approx(1, abs=0.04)


def test_a_resumed_lab_equals_an_unbroken_one():
    noise = {"std": "2 nT", "correlation_time": "20 ms"}
    order, times = np.zeros(1500, dtype=int), np.arange(1500) * 0.0011
    times[700:] += WEEK
    lab, _ = one_qubit(noise, **WANDERING)
    whole, signals = lab.play(order, 0, 4, times)["q0"], lab.signals_at(times, 4)
    lab, _ = one_qubit(noise, **WANDERING)
    for first, last in [(690, 1500), (1, 690), (0, 1)]:
        part = slice(first, last)
        assert np.array_equal(lab.play(order[part], first, 4, times[part])["q0"], whole[part])
        assert np.array_equal(lab.signals_at(times[part], 4), signals[part])


def test_without_times_the_clock_runs_with_the_shots():
    lab, place = one_qubit(drift={"b": "1.5 nT/s"})
    blocks = [lab.play(np.full(2000, place), 2000 * i, 1)["q0"] for i in range(10)]
    phases = RADIANS * 1.5 * 1e-3 * np.arange(20_000).reshape(10, -1)
    assert 1 - 2 * np.mean(blocks, axis=1) == pytest.approx(-np.sin(phases).mean(axis=1), abs=0.07)


@pytest.mark.parametrize("lag", [1, 10, 100])
def test_noise_with_a_correlation_time_lasts_from_shot_to_shot(lag):
    lab, place = one_qubit({"std": "5 nT", "correlation_time": "100 ms"})
    parity = 1 - 2 * lab.play(np.full(40_000, place), 0, 1, np.arange(40_000) * 0.01)["q0"]
    variance = (5 * RADIANS) ** 2
    expected = np.exp(-variance) * np.sinh(variance * np.exp(-lag / 10))  # of sin φ sin φ'
    assert np.mean(parity[lag:] * parity[:-lag]) == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("times", [[0.0], [0.0, np.nan], [0.0, 1e300], [[0.0, 1.0]]], ids=str)
def test_bad_times_are_refused(times):
    lab, place = one_qubit()
    with pytest.raises(InputError, match="times"):
        lab.play(np.full(2, place), 0, 1, np.array(times))

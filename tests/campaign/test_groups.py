"""Campaigns with several GHZ groups in a shot, from the plan to the file and back."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import dfs_pulses
from qiskit_lab import with_field
from support import assert_recovers, recorded

PAIRS = [[0, 5], [1, 4], [2, 3]]


def line(sensors=6, signal=None, noise=None, **changes):
    """A gradient under uniform noise, whose phase differs from group to group."""
    tables = {
        "array": {"unit": "um", "positions": np.linspace(-10, 10, sensors).tolist()},
        "signal": [
            {"name": "g", "profile": "x / 10", "unit": "nT", "range": "4 nT"} | (signal or {})
        ],
        "noise": [{"name": "uniform", "profile": "1", "std": "20 nT"} | (noise or {})],
        "sensing": {"time": "5 ms"},
        "platform": {
            "preset": "ideal",
            "sensitivity": "28 GHz/T",
            "gate_error": 0.3,
            "groups": PAIRS,
        },
        "simulation": {"truth": {"g": "2.2 nT"}},
    }
    return tables | {key: tables.get(key, {}) | change for key, change in changes.items()}


def test_new_settings_put_all_groups_on_their_slopes_and_old_ones_keep_their_meaning():
    planned = dfs_pulses.plan(line()).settings()
    result = dfs_pulses.run(line(), shots=20_000, seed=1)
    assert_recovers(result)
    assert not result.health
    assert result.plan.settings()[: len(planned)] == planned
    assert recorded(result.file)[0][-1000:].min() >= len(planned)
    experiment, late = result.plan.experiment, recorded(result.file)[0][10_000:]
    phases = (experiment.model.slopes @ [2.2])[experiment.model.longest]
    # Each group's shots lie evenly to either side of its steepest point.
    assert np.mean(
        np.exp(2j * (phases + experiment.settings.thetas[late])), axis=0
    ) == pytest.approx([-0.9] * 3, abs=0.2)
    assert dfs_pulses.analyze(result.file).estimate == result.estimate


@pytest.mark.parametrize("stop", [400, 430, 1111])
def test_a_resumed_campaign_aims_as_an_unbroken_one(stop):
    whole = dfs_pulses.run(line(), shots=1500, seed=2)
    dfs_pulses.run(line(run={"block_shots": 37}), shots=stop, seed=2, out="parts.dfs")
    dfs_pulses.resume("parts.dfs", shots=1500)
    assert whole.plan.experiment.record.aims
    for a, b in zip(recorded(whole.file), recorded("parts.dfs"), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    "changes",
    [
        {
            "sensing": {"chop": True},
            "simulation": {"detunings": [f"{40 * j} Hz" for j in range(6)]},
        },
        {"sensing": {"frequency": "1 kHz"}},
        {"signal": {"wander": "0.3 nT", "correlation_time": "10 min"}},
        {"platform": {"groups": "auto", "largest_group": 3}},
        {
            "platform": {"groups": [[0, 1, 4, 5], [2, 3]], "gate_error": 0.1},
            "sensing": {"check_share": 0.1},
        },
        {"platform": {"drive": "digital"}},
        {"platform": {"detectors": [[0, 5]]}},
    ],
    ids=str,
)
def test_each_option_works_with_groups(changes):
    result = dfs_pulses.run(line(**changes), shots=3000, seed=1)
    assert_recovers(result)
    assert not result.health
    assert len(result.plan.experiment.record.groups[0]) > 1
    bound = result.plan.tracking_error.get("g", (result.plan.covariance[0, 0] / 3000) ** 0.5)
    assert 0.85 < result.std["g"] / bound < 1.5


def test_a_herald_that_fails_costs_only_its_own_pair():
    platform = {"preparation": "heralded", "herald_probability": 0.5}
    result = dfs_pulses.run(line(platform=platform), shots=8000, seed=1)
    assert_recovers(result)
    assert result.failed_heralds == pytest.approx(8000 / 2**3, rel=0.12)
    assert result.plan.merit == pytest.approx(2 * dfs_pulses.plan(line()).merit, rel=1e-3)


def test_a_calibration_finds_each_groups_phase():
    tables = line(
        signal={"range": "1 nT"}, simulation={"phase_offset": "3 rad", "truth": {"g": "0.4 nT"}}
    )
    found = dfs_pulses.calibrate(tables, shots=1500, out="c.json")
    assert [np.cos(fringe.offset - 3) for fringe in found.fringes] == pytest.approx(
        [1] * 3, abs=0.02
    )
    assert_recovers(dfs_pulses.run(tables, shots=2000, seed=1, calibration="c.json"))


def test_noise_that_reaches_all_groups_widens_the_error_bar():
    """Noise in the signal's own shape turns G equal groups together, by a phase of variance v.

    On the slopes, their parities then have the covariance C² sinh v, for the measured contrast C.
    """
    tables = line(12, platform={"gate_error": 0.0, "groups": [[j, j + 6] for j in range(6)]})
    tables["signal"][0] |= {"profile": "sign(x)", "range": "1 nT"}
    tables["simulation"] = {"truth": {"g": "0.1 nT"}}
    result = dfs_pulses.start(tables, shots=6000, seed=1)
    generator, slope = np.random.default_rng(1), 2 * np.pi * 28 * 5e-3 * 2
    thetas = np.array([row["theta"] for row in result.settings()])
    sign = np.sign(result.plan.vertices[0][-1])
    with result as campaign:
        while (order := campaign.ask()) is not None:
            phase = sign * slope * 0.1 + generator.normal(0, 0.5, (len(order), 1))
            odd = generator.random((len(order), 6)) > (1 + np.cos(phase + thetas[order, None])) / 2
            first = generator.integers(2, size=odd.shape)
            campaign.tell(np.hstack([first, first ^ odd]))
    contrast = np.exp(-(0.5**2) / 2)
    variance = (1 + 5 * contrast**2 * np.sinh(0.5**2)) / (6 * 6000 * contrast**2 * slope**2)
    assert campaign.result().std["g"] ** 2 == pytest.approx(variance, rel=0.15)
    assert campaign.result().reliable


@pytest.mark.parametrize("new_settings", [False, True])
def test_qiskit_recovers_its_truth_from_two_interleaved_groups_under_common_noise(new_settings):
    tables = line(4, {"range": "0.5 nT"}, platform={"groups": [[0, 2], [1, 3]], "gate_error": 0.0})
    tables["signal"][0]["profile"] = "(x / 10)**2 + x / 10"
    x, generator = np.linspace(-1, 1, 4), np.random.default_rng(3)
    known = {}

    def chances(campaign, setting):
        """Of each bit string, at two levels of the noise, which is 20 nT rms."""
        for noise in generator.normal(0, 20, 2):
            shifts = 2 * np.pi * 28 * (0.37 * (x**2 + x) + noise)
            circuit = with_field(campaign.qasm(setting), lambda j, a, b, s=shifts: s[j] * (b - a))
            yield Statevector(circuit).probabilities() / 2

    with dfs_pulses.start(tables, shots=2000, seed=1, new_settings=new_settings) as campaign:
        planned = len(campaign.settings())
        while (order := campaign.ask()) is not None:
            known |= {x: sum(chances(campaign, x)) for x in set(order.tolist()) - known.keys()}
            states = np.array([generator.choice(16, p=known[setting]) for setting in order])
            campaign.tell(states[:, None] >> np.arange(4) & 1)
    result = campaign.result()
    assert abs(result.estimate["g"] - 0.37) < 3.5 * result.std["g"] < 0.05
    assert result.reliable
    assert (max(known) >= planned) == new_settings

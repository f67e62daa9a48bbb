"""One detector for several qubits, against a sum over all bit strings."""

import itertools

import numpy as np
import pytest
from scipy import stats

import dfs_pulses
from support import assert_recovers, example, studied

DIM = {"counts_0": 8.0, "counts_1": 0.5, "readout_error_0": 0.0, "readout_error_1": 0.0}
ONE = {"detectors": [[0, 1, 2, 3]]}


def kept_information(bright, dark):
    counts, chances = np.arange(200), np.zeros((2, 200))
    for bits in itertools.product((0, 1), repeat=4):
        chances[sum(bits) % 2] += stats.poisson.pmf(counts, sum(np.where(bits, dark, bright))) / 8
    return np.sum((chances[0] - chances[1]) ** 2 / (2 * chances.sum(axis=0) + 1e-300))


def test_the_forecast_and_the_errors_follow_the_summed_counts():
    study = studied(example(platform=DIM | ONE), campaigns=10, shots=5000)
    assert study.plan.to_dict()["readout_efficiency"] == pytest.approx(kept_information(8, 0.5))
    assert 0.98 < np.mean((study.std[:, -1] ** 2).sum(axis=1)) / study.bound[-1] < 1.3
    assert np.abs(study.errors[:, -1] / study.std[:, -1]).max() < 4


def test_a_calibration_finds_the_shared_detectors_real_counts():
    tables = example(platform=ONE, simulation={"platform": DIM})
    found = dfs_pulses.calibrate(tables, shots=4000, out="c.json")
    result = dfs_pulses.run(tables, shots=10_000, seed=1, calibration="c.json")
    efficiency = result.plan.to_dict()["readout_efficiency"]
    assert efficiency == pytest.approx(kept_information(8, 0.5), rel=0.05)
    assert_recovers(result)
    assert not result.health
    assert len(repr(found)) < 800
    assert "counts0" in dfs_pulses.to_xarray(result.file)


def test_a_shared_detector_of_bits_reports_their_sum():
    tables = example(platform=ONE | {"readout": "bits"})
    dfs_pulses.calibrate(tables, out="c.json")
    result = dfs_pulses.run(tables, shots=3000, seed=1, calibration="c.json")
    assert_recovers(result)
    assert set(dfs_pulses.to_xarray(result.file)["counts0"].values) == {0, 1, 2, 3, 4}
    assert result.plan.to_dict()["readout_efficiency"] > 0.96

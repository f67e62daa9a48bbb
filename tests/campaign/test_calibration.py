import json
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses import InputError
from support import assert_recovers

LAB = """
phase_offset = "1.1 rad"
platform = { gate_error = 0.1, counts_0 = 12.0 }
"""


@pytest.fixture
def config():
    path = dfs_pulses.init()
    path.write_text(path.read_text() + LAB)
    return path


def test_calibration_finds_the_labs_figures_and_restores_the_precision(config):
    before = dfs_pulses.run(config, shots=4000, seed=1)
    found = dfs_pulses.calibrate(config, shots=4000)
    for fringe in found.fringes:
        assert abs(fringe.offset - 1.1) < 3.5 * fringe.offset_std < 0.15
        assert abs(fringe.contrast - 0.9**3 * 0.96) < 3.5 * fringe.contrast_std < 0.1
    bright = np.array(found.counts[0][2])
    assert bright @ np.arange(len(bright)) / bright.sum() == pytest.approx(12, abs=0.2)
    after = dfs_pulses.run(config, shots=4000, seed=1, out="x.dfs")
    assert_recovers(after)
    assert not after.health
    assert after.std["gradient"] < before.std["gradient"] / 1.7
    gains = [result.plan.to_dict()["gain"] for result in (before, after)]
    assert gains[1]["one_at_a_time"] == pytest.approx(gains[0]["one_at_a_time"])
    assert gains[1]["unentangled"] < 0.7 * gains[0]["unentangled"]
    Path(found.file).unlink()
    assert dfs_pulses.analyze("x.dfs").estimate == after.estimate


def test_a_calibration_that_no_longer_fits_is_not_used(config):
    dfs_pulses.calibrate(config, shots=100)
    config.write_text(
        config.read_text().replace('preset = "ca40"', 'preset = "ca40"\npi_time = "5 us"')
    )
    with pytest.raises(InputError, match=r"no longer fits.*platform\.pi_time"):
        dfs_pulses.run(config, shots=10)
    assert "no longer fits" in dfs_pulses.plan(config).warnings[0]
    assert dfs_pulses.run(config, shots=10, calibration=False).shots == 10


def test_an_old_calibration_is_pointed_out(config):
    path = Path(dfs_pulses.calibrate(config, shots=100).file)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"date": "2020-01-01T00:00:00Z"}))
    assert "days old" in dfs_pulses.run(config, shots=10).warnings[0]
    path.write_text(path.read_text()[:300])
    with pytest.raises(InputError, match="damaged"):
        dfs_pulses.run(config, shots=10)


def test_a_rehearsals_calibration_never_serves_real_instruments():
    config = dfs_pulses.init("nv-pulsestreamer")
    found = dfs_pulses.calibrate(config, shots=100, dry_run=True)
    assert "have no calibration" in dfs_pulses.plan(config).warnings[-1]
    assert found.file.endswith(".dry-run.calibration.json")
    with pytest.raises(InputError, match="what changed: simulated"):
        dfs_pulses.compile_programs(config, "out", calibration=found.file)

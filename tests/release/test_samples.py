"""Campaign and calibration files of the first release open whole, and go on as they would have.

Beside each sample lies what that release made of it, and its unbroken run of the same seed.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from release import surface

SAMPLES = Path(__file__).parents[1] / "samples"
CALIBRATION = SAMPLES / "calibration-1.json"
NAMES = [path.stem for path in sorted(SAMPLES.glob("*.dfs")) if path.with_suffix(".json").exists()]
TOLERANCE = 0.02  # of a standard error


@pytest.fixture(params=NAMES)
def sample(request):
    """What the release recorded. A copy of its campaign file is old.dfs."""
    shutil.copy(SAMPLES / f"{request.param}.dfs", "old.dfs")
    return json.loads((SAMPLES / f"{request.param}.json").read_text("utf-8"))


def assert_agrees(result, then):
    assert result.failed_heralds == then["failed_heralds"]
    for name, std in then["std"].items():
        assert abs(result.estimate[name] - then["estimate"][name]) < TOLERANCE * std
        assert abs(result.std[name] - std) < TOLERANCE * std


def assert_is_the_unbroken_run(result, sample):
    for name in "setting", "readings":
        np.testing.assert_array_equal(surface.column(result.file, name), sample[name], name)
    assert_agrees(result, sample["unbroken"])


def run_anew(sample, shots, bench):
    surface.unpack(sample)
    return dfs_pulses.run(
        sample["config"],
        shots=shots,
        seed=sample["seed"],
        out="new.dfs",
        calibration=CALIBRATION if sample.get("calibrated") else False,
        drivers=bench.drivers,
    )


def test_a_sample_opens_whole_and_is_left_as_it_is(sample):
    before = Path("old.dfs").read_bytes()
    result = dfs_pulses.analyze("old.dfs")
    assert (result.shots, result.seed) == (sample["held"], sample["seed"])
    assert result.simulated == ("instrument" not in sample["config"])
    assert_agrees(result, sample["analysis"])
    for key, then in sample["plan"].items():
        assert result.plan.to_dict()[key] == then

    with dfs_pulses.export("old.dfs", "old.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    data = dfs_pulses.to_xarray("old.dfs")
    assert len(rows) == data.sizes["shot"] == sample["held"]
    for then in csv.DictReader(sample["export"]):
        shot = int(then["shot"])
        assert list(rows[shot])[: len(then)] == list(then)  # scripts count columns too
        for key, value in then.items():
            assert float(rows[shot][key]) == data[key][shot] == pytest.approx(float(value), 1e-12)

    page = dfs_pulses.report("old.dfs", "old.html").read_text("utf-8")
    assert all(name in page for name in result.estimate)
    assert Path("old.dfs").read_bytes() == before


def test_a_sample_resumes_to_the_unbroken_run_of_the_release(sample):
    logged = surface.column("old.dfs", "estimate")
    with surface.player(sample) as bench:
        if bench.drivers:  # an emulated lab's luck goes by the shots that it has played
            run_anew(sample, sample["held"], bench)
        result = dfs_pulses.resume("old.dfs", shots=sample["shots"], drivers=bench.drivers)
    assert_is_the_unbroken_run(result, sample)
    np.testing.assert_array_equal(surface.column("old.dfs", "estimate")[: len(logged)], logged)
    assert_agrees(dfs_pulses.analyze("old.dfs", shots=sample["held"]), sample["analysis"])


def test_a_new_run_of_the_same_seed_is_the_run_of_the_release(sample, monkeypatch):
    """But for the shots that rule out inverting hum, in runs whose flips would let it through."""
    platform = sample["config"].get("platform", {})
    if platform.get("preset") == "yb171" or "stages" in platform:
        monkeypatch.setattr("dfs_pulses.experiment.design.open_to_hum", lambda *_: False)
    with surface.player(sample) as bench:
        result = run_anew(sample, sample["shots"], bench)
    assert_is_the_unbroken_run(result, sample)
    now, then = result.plan.to_dict(), sample["plan"]
    for flips, released in zip(now["flip_times"], then["flip_times"], strict=True):
        assert flips == [pytest.approx(times, abs=1e-12) for times in released]


def test_a_calibration_of_version_1_gives_the_plan_its_contrast():
    stored = json.loads(CALIBRATION.read_text("utf-8"))
    config = json.loads((SAMPLES / "calibrated.json").read_text("utf-8"))["config"]
    plan = dfs_pulses.plan(config, calibration=CALIBRATION)
    assert plan.contrast.tolist() == [fringe["contrast"] for fringe in stored["fringes"]]
    assert stored["version"] == 1

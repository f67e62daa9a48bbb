"""Campaign and calibration files of each release open whole, give its estimates, and go on.

Beside each sample lies what its release made of it. Which shots follow for a seed may change.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from qiskit_lab import QiskitLab
from release import surface

SAMPLES = Path(__file__).parents[1] / "samples"
RECORDS = {
    path.relative_to(SAMPLES).with_suffix("").as_posix(): json.loads(path.read_text("utf-8"))
    for path in sorted(SAMPLES.rglob("*.json"))
    if path.with_suffix(".dfs").exists()
}
CALIBRATIONS = {"calibrated": "calibration-1.json", "second/calibrated": "second/calibration.json"}
TOLERANCE = 1 / 3  # of a standard error


def played_by(*players):
    names = [name for name, record in RECORDS.items() if record.get("player", "rack") in players]
    return pytest.mark.parametrize("sample", names, indirect=True)


@pytest.fixture(params=RECORDS)
def sample(request):
    """What the release recorded. A copy of its campaign file is old.dfs."""
    shutil.copy(SAMPLES / f"{request.param}.dfs", "old.dfs")
    return RECORDS[request.param]


def assert_agrees(result, then):
    assert result.failed_heralds == then["failed_heralds"]
    for name, std in then["std"].items():
        assert abs(result.estimate[name] - then["estimate"][name]) < TOLERANCE * std
        # An error that a lucky contrast had put below the plan's bound may have been corrected.
        index = result.plan.signals.index(name)
        bound = (result.plan.covariance[index, index] / result.shots) ** 0.5
        assert (1 - TOLERANCE) * std < result.std[name] < (1 + TOLERANCE) * max(std, bound)


def test_a_sample_opens_whole_and_is_left_as_it_is(sample):
    before = Path("old.dfs").read_bytes()
    result = dfs_pulses.analyze("old.dfs")
    assert (result.shots, result.seed) == (sample["held"], sample["seed"])
    assert result.simulated == ("instrument" not in sample["config"] and "player" not in sample)
    assert_agrees(result, sample["analysis"])
    plan = result.plan.to_dict()
    assert {key: plan[key] for key in sample["plan"]} == sample["plan"]

    with dfs_pulses.export("old.dfs", "old.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    data = dfs_pulses.to_xarray("old.dfs")
    assert len(rows) == data.sizes["shot"] == sample["held"]
    for then in csv.DictReader(sample["export"]):
        shot = int(then["shot"])
        assert list(rows[shot])[: len(then)] == list(then)  # scripts count columns too
        for key, value in then.items():
            assert float(rows[shot][key]) == data[key][shot] == pytest.approx(float(value), 1e-12)
    assert Path("old.dfs").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample", ["two-nodes", "heralded", "second/tracking", "second/import"], indirect=True
)
def test_a_sample_has_a_report(sample):
    page = dfs_pulses.report("old.dfs", "old.html").read_text("utf-8")
    assert all(name in page for name in sample["analysis"]["estimate"])


@played_by("rack", "script")
def test_a_samples_config_keeps_the_numbers_of_its_settings(sample):
    surface.unpack(sample)
    now, then = dfs_pulses.plan(sample["config"]), dfs_pulses.analyze("old.dfs", shots=1).plan
    surface.assert_same_settings(surface.settings(now), surface.settings(then))


def assert_went_on(result, sample, before):
    """The old shots are as they were, and the new ones measure the same amplitudes."""
    assert result.shots == sample["shots"]
    for name, then in before.items():
        np.testing.assert_array_equal(surface.column("old.dfs", name)[: len(then)], then)
    assert_agrees(dfs_pulses.analyze("old.dfs", shots=sample["held"]), sample["analysis"])
    assert dfs_pulses.analyze("old.dfs").estimate == result.estimate
    then = sample["analysis"]
    for name, std in then["std"].items():
        assert abs(result.estimate[name] - then["estimate"][name]) < 5 * max(std, result.std[name])


def stored():
    return {name: surface.column("old.dfs", name) for name in ("setting", "readings", "estimate")}


@played_by("rack")
def test_a_sample_resumes(sample):
    before = stored()
    with surface.player(sample) as bench:
        result = dfs_pulses.resume("old.dfs", shots=sample["shots"], drivers=bench.drivers)
    assert_went_on(result, sample, before)


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["ladder", "second/tracking", "second/lock-in"], indirect=True)
def test_a_second_stop_changes_nothing(sample):
    """tests/storage holds a killed campaign against an unbroken one."""
    shutil.copy("old.dfs", "twice.dfs")
    result = dfs_pulses.resume("old.dfs", shots=sample["shots"])
    dfs_pulses.resume("twice.dfs", shots=sample["held"] + 37)
    assert dfs_pulses.resume("twice.dfs", shots=sample["shots"]).estimate == result.estimate
    for name, once in stored().items():
        np.testing.assert_array_equal(surface.column("twice.dfs", name), once, name)


@played_by("script")
def test_a_script_goes_on_with_its_sample(sample):
    before, generator = stored(), np.random.default_rng(1)
    x = np.array(sample["config"]["array"]["positions"]) / 5
    with dfs_pulses.start(sample["config"], out="old.dfs", shots=sample["shots"]) as campaign:
        circuits = [campaign.qasm(row["setting"]) for row in campaign.plan.settings()]
        lab = QiskitLab(circuits, 2 * np.pi * 28 * (0.2 * x - 0.1 * x**2))
        while (order := campaign.ask()) is not None:
            photons = np.array(campaign.plan.config.platform.counts_0)
            campaign.tell(generator.poisson(photons * (1 - lab.sample(order, generator))))
    assert_went_on(campaign.result(), sample, before)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_a_calibration_gives_the_plan_its_contrast_and_the_pulses_their_phase(name):
    path, config = SAMPLES / CALIBRATIONS[name], RECORDS[name]["config"]
    plan = dfs_pulses.plan(config, calibration=path)
    fringes = json.loads(path.read_text("utf-8"))["fringes"]
    assert plan.contrast.tolist() == [fringe["contrast"] for fringe in fringes]
    shutil.copy(SAMPLES / f"{name}.dfs", "old.dfs")
    assert plan.pulses(0) == dfs_pulses.analyze("old.dfs").plan.pulses(0)
    assert plan.pulses(0) != dfs_pulses.plan(config).pulses(0)

import json
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses import InputError
from qiskit_lab import QiskitLab
from support import assert_recovers, example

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


def play(run, apparatus_phase, generator):
    """By Qiskit, whose analysis pulse is off by a phase that no setting knows of."""
    x, circuits = np.array(example()["array"]["positions"]) / 5, []
    for row in run.settings():
        text = run.qasm(row["setting"])
        circuits.append(text.replace("\nrz(", f"\nrz({apparatus_phase}) q[0];\nrz(", 1))
    lab = QiskitLab(circuits, 2 * np.pi * 28 * (0.13 * x - 0.21 * x**2 + 17))
    while (order := run.ask()) is not None:
        run.tell(lab.sample(order, generator))
    return run.result()


@pytest.fixture
def own_lab():
    path = dfs_pulses.init()
    path.write_text(path.read_text().replace("[platform]", '[platform]\nreadout = "bits"'))
    return path


@pytest.mark.slow
def test_qiskit_calibrates_a_phase_of_3_rad_and_then_recovers_its_truth(own_lab):
    generator = np.random.default_rng(1)
    with dfs_pulses.start_calibration(own_lab) as run:
        found = play(run, 3.0, generator)
    assert found.file == "ion-chain.calibration.json"
    for fringe in found.fringes:
        assert abs(abs(fringe.offset) - 3) < 4 * fringe.offset_std < 0.15
    with dfs_pulses.start(own_lab, shots=3000, seed=1) as campaign:
        result = play(campaign, 3.0, generator)
    for name, truth in ("gradient", 0.13), ("curvature", -0.21):
        assert abs(result.estimate[name] - truth) < 4 * result.std[name] < 0.04
    assert result.reliable
    imported = dfs_pulses.import_shots(own_lab, dfs_pulses.export(result.file, "x.csv"))
    assert imported.plan.pulses(0) == dfs_pulses.plan(own_lab).pulses(0) == campaign.pulses(0)
    assert campaign.pulses(0) != dfs_pulses.plan(own_lab, calibration=False).pulses(0)
    with dfs_pulses.start(own_lab, shots=600, seed=1, calibration=False) as blind:
        wrong = play(blind, 3.0, generator)
    assert not wrong.reliable or abs(wrong.estimate["curvature"] + 0.21) > 0.1


def finished(run):
    while (order := run.ask()) is not None:
        run.tell(np.random.default_rng(1).integers(2, size=(len(order), 4)))
    return run.result()


def test_a_scripts_calibration_and_a_rehearsals_stay_apart(own_lab):
    rehearsal = dfs_pulses.calibrate(own_lab, shots=16)
    with dfs_pulses.start(own_lab, out="x.dfs") as campaign:
        assert campaign.plan.experiment.calibration is None
    measured = finished(dfs_pulses.start_calibration(own_lab, shots=16))
    assert measured.file == rehearsal.file
    assert dfs_pulses.run(own_lab, shots=1).plan.experiment.calibration is None
    assert dfs_pulses.calibrate(own_lab, shots=16).file.endswith(".dry-run.calibration.json")
    assert dfs_pulses.plan(own_lab).experiment.calibration.date == measured.date
    with dfs_pulses.start(own_lab, out="x.dfs") as campaign:
        assert any("calibration that it began with" in x for x in campaign.result().warnings)


def test_each_setting_of_a_calibration_has_every_form_and_misuse_is_named(own_lab):
    with dfs_pulses.start_calibration(own_lab, shots=16) as run:
        settings = run.settings()
        assert len(settings) == len(dfs_pulses.plan(own_lab).settings()) + 6
        for setting in 0, len(settings) - 3, len(settings) - 1:
            (gate,) = [pulse for pulse in run.pulses(setting) if pulse.line == "count"]
            assert run.program(setting).get_measurement_windows()["q0"][0][0] == gate.start
        states = QiskitLab([run.qasm(len(settings) - x) for x in (2, 1)], np.zeros(4))
        assert states.probabilities[[0, 1], [0, 15]] == pytest.approx(1)
        with pytest.raises(InputError, match="there is no setting 99"):
            run.qasm(99)
        with pytest.raises(InputError, match="call `ask` first"):
            run.tell([])
        with pytest.raises(InputError, match="not finished"):
            run.result()
        with pytest.raises(InputError, match="Nothing was stored"):
            run.tell(np.zeros((len(run.ask()), 3)))
    assert not run.file.exists()
    with pytest.raises(InputError, match="is no earlier output"):
        dfs_pulses.start_calibration(own_lab, out=own_lab)

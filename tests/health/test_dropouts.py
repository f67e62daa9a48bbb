"""Qubits that do not take part in every shot, and what the warnings then say."""

import re
import shlex

import numpy as np
import pytest

import dfs_pulses
from support import assert_recovers, example, ion_pair

DARK = {"kind": "dark", "qubits": [1], "first": 2000, "last": 3199}
WANDER = {"wander": "1 nT", "correlation_time": "20 h"}


def dropping(*dropouts, **changes):
    return ion_pair(changes.pop("signal", None), simulation={"dropout": list(dropouts)}, **changes)


def advised(text):
    return shlex.split(re.search("`dfs-pulses (exclude .*?)`", text)[1])


@pytest.mark.parametrize(
    ("dropout", "words"),
    [
        (DARK, "q1 was dark"),
        (DARK | {"kind": "lost", "qubits": [0, 1]}, "q0, q1 were dark or lost"),
    ],
)
def test_a_dropout_is_named_and_its_command_cures_it(dropout, words):
    result = dfs_pulses.run(dropping(dropout), shots=6000, seed=1, out="my run.dfs")
    assert list(result.health) == ["dead detector"]
    assert words in result.health["dead detector"]
    command = advised(result.health["dead detector"])
    assert 1800 < int(command[2]) <= 2000
    assert 3199 <= int(command[3]) < 3400
    cured = dfs_pulses.exclude(command[1], int(command[2]), int(command[3]), why=command[5])
    assert not cured.health
    assert_recovers(cured)


def test_two_dropouts_are_named_one_after_the_other():
    tables = dropping(DARK | {"first": 1000, "last": 1500}, DARK | {"first": 4000, "last": 4800})
    result = dfs_pulses.run(tables, shots=6000, seed=1)
    while not result.reliable:
        _, file, first, last, _, why = advised(result.health["dead detector"])
        result = dfs_pulses.exclude(file, int(first), int(last), why=why)
    assert len(result.exclusions) == 2
    assert 1300 < result.invalid_shots < 1900


def test_a_failed_gate_is_placed_in_time():
    result = dfs_pulses.run(
        dropping({"kind": "gate", "first": 4000, "last": 7999}), shots=16_000, seed=1
    )
    first, last = map(int, advised(result.health["lost contrast"])[2:4])
    assert 2500 < first <= 4000
    assert 7999 <= last < 9500
    assert_recovers(result)


def test_a_herald_that_stops_succeeding_is_named():
    tables = example("nv-cryo", platform={"readout": "bits"})
    generator = np.random.default_rng(1)
    with dfs_pulses.start(tables, shots=600, seed=1) as campaign:
        while (order := campaign.ask()) is not None:
            readings = generator.integers(2, size=(len(order), len(campaign.measurements)))
            readings[:, -1] *= campaign.result().shots < 300
            campaign.tell(readings)
    assert "herald always failed" in campaign.result().health["dead detector"]


def test_tracking_is_reliable_again_long_after_a_dropout():
    tables = dropping(DARK | {"first": 1000, "last": 1400}, signal=WANDER)
    during = dfs_pulses.run(tables, shots=1400, seed=1, out="x.dfs")
    assert not during.reliable
    assert during.std["d"] > 3 * during.plan.tracking_error["d"]
    later = dfs_pulses.resume("x.dfs", shots=3500)
    assert list(later.health) == ["past dropout"]
    assert later.reliable
    assert_recovers(later)


def centres(stated):
    dipolar = {"species": "nv", "preparation": "dipolar", "dipolar_coupling": "50 kHz"}
    blinking = {"presence": 0.75}
    return {
        "signal": [{"name": "d", "values": [-0.5, 0.5], "unit": "nT", "range": "250 nT"}],
        "noise": [{"name": "uniform", "values": [1, 1]}],
        "sensing": {"time": "50 us"},
        "platform": {"sensitivity": "28 GHz/T"} | dipolar | (blinking if stated else {}),
        "simulation": {"truth": {"d": "100 nT"}, "platform": blinking},
    }


def test_blinking_is_found_and_stating_it_cancels_it():
    unstated, stated = (dfs_pulses.run(centres(x), shots=30_000, seed=1) for x in (False, True))
    assert abs(unstated.estimate["d"] - 100) > 6 * unstated.std["d"]
    assert list(unstated.health) == ["blinking"]
    assert "platform.presence" in unstated.health["blinking"]
    assert not stated.health
    assert_recovers(stated)
    assert abs(stated.contrast[0] - 0.75**2) < 3 * stated.contrast_std[0]


def test_a_scan_with_one_detector_for_all_ions_is_no_dropout():
    """In the order of its phases, that detector gives the same answer for long."""
    phase = np.repeat(np.arange(8) * np.pi / 8, 300)
    odd = np.random.default_rng(1).random(len(phase)) > (1 + 0.98 * np.cos(2 * phase)) / 2
    np.savetxt("scan.csv", np.c_[phase, odd], "%g", ",", header="phase,q0", comments="")
    tables = ion_pair({"range": "100 pT"}, platform={"readout": "bits", "detectors": [[0, 1]]})
    result = dfs_pulses.import_shots(tables, "scan.csv")
    assert result.reliable
    assert "detectors" not in result.assessment.tested


@pytest.mark.parametrize(
    ("lab", "cause"),
    [
        ({"platform": {"gate_error": 0.5}}, "faulty gates"),
        ({"phase_offset": "1 rad"}, "a phase of the apparatus"),
    ],
)
def test_lost_contrast_names_the_likeliest_cause_first(lab, cause):
    result = dfs_pulses.run(ion_pair(simulation=lab), shots=30_000, seed=1)
    assert f"The likeliest cause is {cause}" in result.health["lost contrast"]


def test_noise_that_is_stronger_than_stated_names_the_sources_that_leak():
    tables = example("far-sources")
    name = tables["noise"][0]["name"]
    tables["simulation"]["noise_std"] = {each["name"]: "40 nT" for each in tables["noise"]}
    warning = dfs_pulses.run(tables, shots=6000, seed=1).health["lost contrast"]
    assert re.search(f"likeliest cause is more noise than stated from [^.]*{name}", warning)


def test_steady_and_tracked_campaigns_get_the_same_tests():
    steady, tracked = (dfs_pulses.run(ion_pair(x), shots=1500, seed=1) for x in (None, WANDER))
    assert tracked.assessment.tested.keys() - steady.assessment.tested.keys() == {
        "hold on the fringe"
    }
    assert (
        {"contrast", "fit", "drift", "detectors"}
        < steady.assessment.tested.keys()
        <= tracked.assessment.tested.keys()
    )


def test_real_shots_say_how_much_locked_hum_they_can_bear():
    tables = ion_pair({"range": "100 pT"}, sensing={"time": "13 ms"}, simulation={"truth": {}})
    rehearsed = dfs_pulses.run(tables, shots=2000, seed=1)
    real = dfs_pulses.import_shots(tables, dfs_pulses.export(rehearsed.file, "x.csv"))
    (peak,) = re.findall(r"([\d.]+) pT in the shape of d\b", " ".join(real.warnings))
    # Hum in the signal's shape counts with its mean over the window, which is sinc(f T) at most.
    assert float(peak) == pytest.approx(real.std["d"] / np.sinc(50 * 13e-3), rel=0.05)
    assert not rehearsed.warnings


def test_a_target_sets_how_much_noise_may_leak():
    tables = example("far-sources", run={"shots": 10**7})
    for noise in tables["noise"]:
        noise["mean_std"] = "2 nT"
    for_the_week = dfs_pulses.plan(tables)
    result = dfs_pulses.run(tables, target="0.1 nT", seed=1)
    assert result.plan.merit < 0.7 * for_the_week.merit
    assert "This plan is for the target" in " ".join(result.warnings)

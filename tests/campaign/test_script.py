"""A lab's own script as the player."""

import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import dfs_pulses
from dfs_pulses import InputError
from dfs_pulses.storage.campaign_file import CampaignFile
from qiskit_lab import QiskitLab
from support import example, recorded

TABLES = example(platform={"readout": "bits"})
TRUTH = {"gradient": 0.13, "curvature": -0.21}


def test_qiskit_recovers_its_field_through_ask_and_tell():
    x, generator = np.array(TABLES["array"]["positions"]) / 5, np.random.default_rng(1)
    nanotesla = TRUTH["gradient"] * x + TRUTH["curvature"] * x**2 + 17
    with dfs_pulses.start(TABLES, shots=6000, seed=1, out="x.dfs") as campaign:
        circuits = [campaign.qasm(row["setting"]) for row in campaign.plan.settings()]
        lab = QiskitLab(circuits, 2 * np.pi * 28 * nanotesla)
        while (order := campaign.ask()) is not None:
            campaign.tell(lab.sample(order, generator))
    result = campaign.result()
    for name, truth in TRUTH.items():
        assert abs(result.estimate[name] - truth) < 4 * result.std[name] < 0.027
    assert result.reliable
    assert not result.simulated
    assert "statistical only" in " ".join(result.warnings)
    assert dfs_pulses.analyze("x.dfs").to_dict() == result.to_dict()


def test_a_script_gets_the_steering_and_the_file_of_run_and_can_go_on():
    dfs_pulses.run(example(), shots=900, seed=4, out="run.dfs")
    readings, told = recorded("run.dfs")[1], 0
    for shots in 333, 900:
        with dfs_pulses.start(example(), shots=shots, seed=4, out="x.dfs") as campaign:
            while (order := campaign.ask()) is not None:
                assert np.array_equal(campaign.ask(), order)
                block = readings[told : (told := told + len(order))]
                campaign.tell(dict(zip(campaign.measurements, block.T.tolist(), strict=True)))
    for a, b in zip(recorded("run.dfs"), recorded("x.dfs"), strict=True):
        np.testing.assert_array_equal(a, b)


def test_lab_time_follows_the_clock_with_its_pauses(monkeypatch):
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now)
    for pause in 0, 3600:
        now += pause
        with dfs_pulses.start(TABLES, out="x.dfs") as campaign:
            order = campaign.ask()
            now += 5
            campaign.tell(np.zeros((len(order), 4), dtype=bool))
    expected = np.concatenate([0.1 * np.arange(50), 3605 + 0.1 * np.arange(50)])
    assert dfs_pulses.to_xarray("x.dfs")["time"].values == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (np.zeros((4, 50)), r"shape \(4, 50\).*\(50, 4\)"),
        ({"q0": np.zeros(50)}, "q1 has 0 readings for 50 shots"),
        ({"q9": np.zeros(50)}, "no measurement 'q9'"),
        ({f"q{j}": np.zeros((50, 1)) for j in range(4)}, r"shape \(50, 1\).*\(50,\)"),
        (pd.DataFrame(np.zeros((50, 4)), columns=["herald", "q0", "q1", "q2"]), "'herald'"),
        (np.ma.array(np.ones((50, 4)), mask=np.eye(50, 4, 2)), "q2 has masked readings"),
        (np.full((50, 4), -1), "no counts"),
        (np.full((50, 4), "0"), "no counts"),
        (np.full((50, 4), 0.5), "not whole"),
        (np.full((50, 4), 17), 'readout is "bits"'),
    ],
)
def test_wrong_readings_are_named_and_can_be_told_again(readings, message):
    with dfs_pulses.start(TABLES, out="x.dfs") as campaign:
        campaign.ask()
        with pytest.raises(InputError, match=message):
            campaign.tell(readings)
        campaign.tell(np.zeros((50, 4)))
    assert dfs_pulses.analyze("x.dfs").shots == 50


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.to_records(index=False), dict])
def test_named_columns_are_taken_by_their_names(form):
    frame = pd.DataFrame({"q3": 1, "q2": 0, "q1": 0, "q0": 0}, index=range(50))
    with dfs_pulses.start(TABLES, out="x.dfs") as campaign:
        campaign.ask()
        campaign.tell(form(frame))
        campaign.ask()
        campaign.tell(pd.DataFrame(frame.to_numpy()))  # only numbered
    assert recorded("x.dfs")[1].tolist() == [[0, 0, 0, 1]] * 50 + [[1, 0, 0, 0]] * 50


def test_misuse_is_named_and_the_file_is_left_alone():
    with dfs_pulses.start(example(), out="x.dfs") as campaign:
        with pytest.raises(InputError, match="call `ask` first"):
            campaign.tell([])
        campaign.ask()
        with pytest.raises(InputError, match="look like bits"):
            campaign.tell(np.ones((50, 4)))
        with pytest.raises(InputError, match="`times` must be 50 numbers"):
            campaign.tell(np.full((50, 4), 30), times=-np.arange(50))
        with pytest.raises(InputError, match="the first must be 0"):
            campaign.tell(np.full((50, 4), 30), times=1.8e9 + np.arange(50))
        with pytest.raises(InputError, match="no setting 99"):
            campaign.qasm(99)
    with pytest.raises(InputError, match="closed"):
        campaign.ask()
    with pytest.raises(InputError, match="other sensing_time"):
        dfs_pulses.start(example(sensing={"time": "4 ms"}), out="x.dfs")
    with pytest.raises(InputError, match="a script played it"):
        dfs_pulses.resume("x.dfs")
    with pytest.raises(InputError, match="`run` began it"):
        dfs_pulses.start(example(), out=dfs_pulses.run(example(), shots=1).file)


def test_the_pulses_and_the_program_of_a_setting_agree():
    with dfs_pulses.start(TABLES) as campaign:
        (gate,) = [pulse for pulse in campaign.pulses(3) if pulse.line == "count"]
        begins, lengths = campaign.program(3).get_measurement_windows()["q0"]
    assert (gate.start, gate.length) == (begins[0], lengths[0])


def test_a_worker_thread_may_tell():
    with dfs_pulses.start(TABLES, out="x.dfs") as campaign, ThreadPoolExecutor(1) as worker:
        worker.submit(campaign.tell, np.zeros((len(campaign.ask()), 4))).result()
    assert campaign.result().shots == 50


def test_a_commit_that_fails_closes_the_campaign_and_leaves_no_gap(monkeypatch):
    with dfs_pulses.start(TABLES, out="x.dfs") as campaign:
        campaign.tell(np.zeros((len(campaign.ask()), 4)))
        monkeypatch.setattr(CampaignFile, "append", Mock(side_effect=OSError("the disk is full")))
        with pytest.raises(OSError, match="full"):
            campaign.tell(np.zeros((len(campaign.ask()), 4)))
        with pytest.raises(InputError, match="closed"):
            campaign.ask()
    assert campaign.result().shots == 50


def finish(campaign):
    """The sizes of the blocks that are left."""
    sizes = []
    while (order := campaign.ask()) is not None:
        campaign.tell(np.zeros((len(order), 4)))
        sizes.append(len(order))
    return sizes


def test_an_edited_run_table_counts_and_an_unchanged_one_keeps_the_last_goal():
    def go(run, **options):
        with dfs_pulses.start(TABLES | {"run": run}, out="x.dfs", **options) as campaign:
            return finish(campaign)

    assert sum(go({"shots": 60})) == 60
    assert max(sizes := go({"shots": 100, "block_shots": 7})) == 7
    assert sum(sizes) == 40
    dfs_pulses.start(TABLES | {"run": {"shots": 100}}, out="x.dfs", shots=130).close()
    assert sum(go({"shots": 100})) == 30
    with pytest.raises(InputError, match="holds 130 shots already"):
        go({"shots": 120})


def test_a_cell_that_is_run_again_takes_the_campaign_over():
    first = dfs_pulses.start(TABLES, out="x.dfs", shots=120)
    first.tell(np.zeros((len(first.ask()), 4)))
    with pytest.raises(InputError, match="other sensing_time"):
        dfs_pulses.start(
            example(platform={"readout": "bits"}, sensing={"time": "4 ms"}), out="x.dfs"
        )
    asked = first.ask()
    with dfs_pulses.start(TABLES, out="./x.dfs", shots=120) as second:
        with pytest.raises(InputError, match="a later `start` has taken its file over"):
            first.tell(np.zeros((len(asked), 4)))
        assert np.array_equal(second.ask(), asked)
        finish(second)
    assert first.result().shots == 120

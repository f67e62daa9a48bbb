"""Shots that are marked as not valid, or excluded afterwards."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dfs_pulses
from cli.in_process import cli
from dfs_pulses import InputError
from dfs_pulses.instruments.events import LabEvent
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.storage.campaign_file import reading
from release.surface import column
from support import ROOT, assert_recovers, example, ion_pair, tamper

PAIR = ion_pair({"range": "130 pT"}, simulation={"truth": {"d": "70 pT"}})
WHY = "=ion 1 <b>dark</b>\n\x1b[2J'; DROP TABLE blocks; -- µ"


@pytest.fixture
def spoiled(monkeypatch):
    """A campaign whose second ion was dark in the shots 400 to 899."""

    def darken(lab, first_shot, readings):
        shots = first_shot + np.arange(len(readings["q1"]))
        readings["q1"][(shots >= 400) & (shots < 900)] = 0

    with monkeypatch.context() as patch:
        tamper(patch, darken)
        return dfs_pulses.run(PAIR, shots=1500, seed=1, out="x.dfs")


def test_an_exclusion_equals_a_table_without_those_shots_and_can_be_undone(spoiled):
    readings = column("x.dfs", "readings")
    result = dfs_pulses.exclude("x.dfs", 400, 899, why=WHY)
    assert_recovers(result, sigmas=4)
    assert (result.reliable, result.shots, result.invalid_shots) == (True, 1500, 500)
    assert result.failed_heralds == 0
    assert "dead detector" in spoiled.health
    assert dfs_pulses.analyze("x.dfs").to_dict() == result.to_dict()
    assert dfs_pulses.analyze("x.dfs", shots=400).exclusions == ()
    np.testing.assert_array_equal(column("x.dfs", "readings"), readings)

    table = pd.read_csv(dfs_pulses.export("x.dfs", "x.csv"))
    assert table.index[table["valid"] == 0].tolist() == list(range(400, 900))
    table[table["valid"] == 1].to_csv("without.csv")
    for name in "without.csv", "x.csv":
        again = dfs_pulses.import_shots(PAIR, name)
        assert abs(again.estimate["d"] - result.estimate["d"]) < 0.1 * result.std["d"]
        assert again.std["d"] == pytest.approx(result.std["d"], rel=0.05)
    assert again.invalid_shots == 500
    assert table["std_d"][899] == pytest.approx(table["std_d"][399], rel=0.15)
    assert table["std_d"][1499] == pytest.approx(result.std["d"], rel=0.1)

    assert dfs_pulses.exclude("x.dfs", 400, 899, undo=True).to_dict() == spoiled.to_dict()
    assert dfs_pulses.to_xarray("x.dfs")["valid"].all()


def test_every_result_lists_its_exclusions_and_their_reasons_stay_text(spoiled):
    dfs_pulses.exclude("x.dfs", 400, 899, why=WHY)
    printed = json.loads(cli("exclude", "x.dfs", 10, 19, "--why", "reloaded", "--json").stdout)
    listed = [(x["first"], x["last"], x["why"]) for x in printed["exclusions"]]
    assert listed == [(10, 19, "reloaded"), (400, 899, WHY)]
    assert json.loads(dfs_pulses.to_xarray("x.dfs").attrs["exclusions"]) == printed["exclusions"]
    assert "10 to 19" not in cli("exclude", "x.dfs", 10, 19, "--undo").stdout
    result = dfs_pulses.resume("x.dfs", shots=1600)
    assert result.estimate == dfs_pulses.analyze("x.dfs").estimate
    assert result.invalid_shots == 500
    for text in repr(result.tables()), "".join(result.warnings):
        assert "400 to 899" in text
        assert "DROP TABLE blocks; -- µ" in text
    assert "\x1b" not in str(result)
    assert "&lt;b&gt;dark" in result._repr_html_()


@pytest.mark.slow
def test_the_report_lists_exclusions(spoiled):
    dfs_pulses.exclude("x.dfs", 400, 899, why=WHY)
    page = dfs_pulses.report("x.dfs").read_text("utf-8")
    assert "&lt;b&gt;dark" in page
    assert "<b>dark" not in page


@pytest.mark.parametrize("name", ["ladder", "second/tracking"])
def test_a_file_of_an_older_format_takes_an_exclusion(name):
    shutil.copy(ROOT / f"tests/samples/{name}.dfs", "x.dfs")
    before = dfs_pulses.analyze("x.dfs")
    result = dfs_pulses.exclude("x.dfs", before.shots - 200, before.shots - 1)
    assert result.invalid_shots == 200
    for name, std in dfs_pulses.analyze("x.dfs", shots=before.shots - 200).std.items():
        assert result.std[name] > 0.95 * std
    with closing(sqlite3.connect("x.dfs")) as database:  # an older release would ignore it
        assert database.execute("PRAGMA user_version").fetchall() == [(3,)]
    undone = dfs_pulses.exclude("x.dfs", before.shots - 200, before.shots - 1, undo=True)
    assert undone.to_dict() == before.to_dict()


def test_all_shots_may_be_excluded():
    dfs_pulses.run(PAIR, shots=200, seed=1, out="x.dfs")
    assert not dfs_pulses.exclude("x.dfs", 0, 199).reliable
    assert_recovers(dfs_pulses.resume("x.dfs", shots=1000), sigmas=4)


@pytest.mark.parametrize(
    ("first", "last", "undo", "message"),
    [
        (0, 300, False, "no shot 300; its 300 shots count from 0"),
        (9, 5, False, "comes after the last"),
        (-1, 5, False, "at least 0"),
        (1, 5, True, "no exclusion of the shots 1 to 5; it has none"),
    ],
)
def test_a_bad_exclusion_changes_nothing(first, last, undo, message):
    path = Path(shutil.copy(ROOT / "tests/samples/format-1.dfs", "x.dfs"))
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        dfs_pulses.exclude(path, first, last, undo=undo)
    assert path.read_bytes() == before


def test_a_script_marks_shots_and_excludes_once_it_has_closed():
    """What a marked shot reads has no effect, on the estimate or on the next settings."""
    tables = example(platform={"readout": "bits"})
    bits = np.random.default_rng(1).integers(2, size=(400, 4))
    valid, results = np.arange(400) % 5 > 0, []
    for name, filler in ("a.dfs", np.nan), ("b.dfs", 1):
        readings, block = np.where(valid[:, None], bits, filler), slice(0)
        with dfs_pulses.start(tables, shots=400, seed=1, out=name) as campaign:
            while (order := campaign.ask()) is not None:
                block = slice(block.stop, block.stop + len(order))
                with pytest.raises(InputError, match="`valid` must be true or false"):
                    campaign.tell(readings[block], valid=np.flatnonzero(valid[block]))
                campaign.tell(readings[block], valid=valid[block])
            with pytest.raises(InputError, match="a run is writing to it"):
                dfs_pulses.exclude(name, 0, 9)
        results.append(campaign.result())
    assert results[0].estimate == results[1].estimate
    np.testing.assert_array_equal(column("a.dfs", "setting"), column("b.dfs", "setting"))
    np.testing.assert_array_equal(dfs_pulses.to_xarray("a.dfs")["valid"], valid)
    dfs_pulses.exclude("a.dfs", 0, 9)
    with dfs_pulses.start(tables, shots=401, out="a.dfs") as campaign:
        campaign.tell(np.zeros((len(campaign.ask()), 4)), valid=False)
        assert campaign.result().invalid_shots == 80 + 8 + 1


def test_the_rack_marks_shots_and_its_events_are_logged(monkeypatch):
    play = Rack.play

    def marking(rack, order, first_shot, *arguments, **options):
        rack.on_event(LabEvent("values", "awg", first_shot, 0.0, values={"rabi": 0.5}))
        readings = play(rack, order, first_shot, *arguments, **options)
        rack.valid = (first_shot + np.arange(len(order))) % 10 > 0
        return readings

    monkeypatch.setattr(Rack, "play", marking)
    assert dfs_pulses.run(PAIR, shots=200, seed=1, out="x.dfs").invalid_shots == 20
    with reading(Path("x.dfs")) as file:
        assert file.events("values")[0]["values"] == {"rabi": 0.5}
    found = dfs_pulses.calibrate(PAIR, shots=200, out="calibration.json")
    assert "shots that are not valid were left out" in found.warnings[-1]

"""The times and dates that a script tells or a table brings, and those of the clock."""

import time
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pint
import pytest
import xarray

import dfs_pulses
from dfs_pulses import InputError
from support import ion_pair

STEADY = ion_pair({"range": "130 pT"}, platform={"readout": "bits"})
MOVING = ion_pair({"wander": "1 nT", "correlation_time": "20 h"}, platform={"readout": "bits"})
NIGHT = datetime(2026, 10, 25, 0, 59, 50, tzinfo=UTC)  # Europe's clocks go back 10 s later
UNITS = pint.UnitRegistry()


def in_vienna(milliseconds):
    zone = timezone(timedelta(hours=2 if milliseconds < 10_000 else 1))
    return (NIGHT + timedelta(milliseconds=int(milliseconds))).astimezone(zone)


DURATIONS = {
    "timedelta64": lambda ms: ms.astype("timedelta64[ms]"),
    "timedelta": lambda ms: [timedelta(milliseconds=int(x)) for x in ms],
    "pandas": lambda ms: pd.Series(pd.to_timedelta(ms, unit="ms")),
    "quantity": lambda ms: ms * UNITS.ms,
    "quantities": lambda ms: [x / 60_000 * UNITS.minute for x in ms],
}
DATES = {
    "datetime": lambda ms: [in_vienna(x) for x in ms],
    "datetime64": lambda ms: np.datetime64("2026-10-25T00:59:50") + ms.astype("timedelta64[ms]"),
    "zoned pandas": lambda ms: pd.Series(NIGHT + pd.to_timedelta(ms, unit="ms")),
}


@pytest.mark.parametrize("form", DURATIONS | DATES)
def test_times_are_taken_for_what_they_are(form):
    milliseconds, block = 200 * np.arange(100), slice(0)
    for shots in 60, 100:
        with dfs_pulses.start(STEADY, out="x.dfs", shots=shots) as campaign:
            while (order := campaign.ask()) is not None:
                block = slice(block.stop, block.stop + len(order))
                campaign.tell(
                    np.zeros((len(order), 2)), (DURATIONS | DATES)[form](milliseconds[block])
                )
    data = dfs_pulses.to_xarray("x.dfs")
    assert data["time"].values == pytest.approx(milliseconds / 1000, abs=1e-6)
    if form in DATES:
        assert data["utc"].values - NIGHT.timestamp() == pytest.approx(
            milliseconds / 1000, abs=1e-6
        )


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda ms: ms * UNITS.meter, "quantities of time"),
        (lambda ms: np.full(len(ms), "NaT", "datetime64[s]"), "quantities of time"),
        (
            lambda ms: [in_vienna(x).replace(tzinfo=None) - timedelta(9) for x in ms],
            "steps back by 3599",
        ),
    ],
)
def test_times_that_are_none_are_refused(form, message):
    with dfs_pulses.start(STEADY, out="x.dfs") as campaign:
        shots = len(campaign.ask())
        with pytest.raises(InputError, match=f"{message}.*Nothing was stored"):
            campaign.tell(np.zeros((shots, 2)), form(9000 + 1000 * np.arange(shots)))


def play_by_the_clock(monkeypatch, tables, pace, ask_again=False):
    """300 shots, each `pace` times as long as the config says. Gives when they began and ended."""
    began = now = NIGHT.timestamp()
    monkeypatch.setattr(time, "time", lambda: now)
    with dfs_pulses.start(tables, out="x.dfs", shots=300, seed=1) as campaign:
        while (order := campaign.ask()) is not None:
            now += pace * campaign.plan.experiment.durations[order].sum()
            if ask_again:
                campaign.ask()
            campaign.tell(np.zeros((len(order), 2)))
    return began, now


def ahead(result):
    return any("runs ahead of the clock" in text for text in result.warnings)


def test_a_block_that_is_asked_for_again_takes_its_time_once(monkeypatch):
    began, ended = play_by_the_clock(monkeypatch, MOVING, pace=1, ask_again=True)
    data = dfs_pulses.to_xarray("x.dfs")
    assert data["time"].values[-1] == pytest.approx(ended - began, abs=0.15)
    assert data["utc"].values - began == pytest.approx(data["time"].values, abs=0.01)
    assert not ahead(dfs_pulses.analyze("x.dfs"))


@pytest.mark.parametrize(("tables", "warned"), [(MOVING, True), (STEADY, False)])
def test_tracking_says_when_lab_time_outruns_the_clock(monkeypatch, tables, warned):
    play_by_the_clock(monkeypatch, tables, pace=0.5)
    assert ahead(dfs_pulses.analyze("x.dfs")) == warned


def test_imported_dates_are_exported_and_survive_a_join_of_two_exports():
    bits = np.random.default_rng(1).integers(2, size=(2, 100))
    dates = [in_vienna(200 * shot) for shot in range(100)]
    table = pd.DataFrame(
        {"time": dates, "setting": np.arange(100) % 4, "q0": bits[0], "q1": bits[1]}
    )
    table.to_csv("shots.csv", index=False)
    first = dfs_pulses.import_shots(STEADY, "shots.csv")
    export = pd.read_csv(dfs_pulses.export(first.file, "x.csv"))
    pd.concat([export[:40], export]).to_csv("joined.csv", index=False)
    second = dfs_pulses.import_shots(STEADY, "joined.csv")
    assert (second.shots, second.estimate) == (100, first.estimate)
    assert any("40 rows are copies" in text for text in second.warnings)
    with xarray.open_dataset(dfs_pulses.export(second.file, "x.nc")) as data:
        assert str(data["utc"].values[50].astype("datetime64[s]")) == "2026-10-25T01:00:00"
    table.drop(columns="time").to_csv("undated.csv")
    assert "utc" not in dfs_pulses.to_xarray(dfs_pulses.import_shots(STEADY, "undated.csv").file)

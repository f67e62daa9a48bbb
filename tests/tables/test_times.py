"""A table's times, and the order and the copies that follow from them."""

import re
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

from dfs_pulses import InputError
from dfs_pulses.tables.shots import read_shots

START = datetime(2026, 3, 24, 23, 59, 58)
MOMENTS = [START + timedelta(seconds=seconds) for seconds in (0, 1, 3, 46_803)]
UNIX = START.replace(tzinfo=UTC).timestamp()


def read(heading, cells, **more):
    """A table with this column, and with the `more` that replace or join `setting` and `q0`."""
    columns = {heading: cells, "setting": np.arange(len(cells))[::-1] % 7, "q0": [1] * len(cells)}
    columns |= more
    rows = [columns.keys(), *zip(*columns.values(), strict=True)]
    Path("shots.csv").write_text("".join(";".join(map(str, row)) + "\n" for row in rows), "utf-8")
    return read_shots("shots.csv", order_matters=False)


def seconds(table):
    return (table.time - table.time[0]).tolist()


@pytest.mark.parametrize(
    "form",
    [
        *(
            f"{day} %H:%M:%S"
            for day in ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d.%m.%y")
        ),
        *(f"{day} %H:%M:%S" for day in ("%d %b %Y", "%d-%b-%y", "%B %d, %Y at", "%Y年%m月%d日")),
        *("%m/%d/%y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%d.%m.%Y, %H:%M:%S,%f"),
        *("%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d_%H-%M-%S", "%H:%M:%S %d/%m/%Y"),
    ],
)
def test_a_date_that_can_mean_only_one_thing(form):
    table = read("time", [moment.strftime(form) for moment in MOMENTS])
    assert seconds(table) == [0, 1, 3, 46_803]
    assert datetime.fromtimestamp(table.time_zero) == START
    assert "this computer's local time" in table.warnings[0]


@pytest.mark.parametrize(
    ("heading", "zone", "hours"),
    [
        *(("time", zone, 0) for zone in ("Z", " UTC", "+00:00")),
        *(("time", zone, 1) for zone in (" CET", "+0100", " GMT+1", "+01:00[Europe/Vienna]")),
        ("timestamp", "-05:30", -5.5),
        ("time (UTC)", "", 0),
        ("utc", "", 0),
        ("datetime (America/New_York)", "", -4),
    ],
)
def test_a_zone_gives_the_unix_time(heading, zone, hours):
    table = read(heading, [f"{moment}{zone}" for moment in MOMENTS])
    assert (seconds(table), table.warnings) == ([0, 1, 3, 46_803], ())
    assert table.time_zero == UNIX - 3600 * hours


def test_a_date_and_a_clock_in_two_columns():
    days = [f"{moment:%d.%m.%Y}" for moment in MOMENTS]
    table = read("time (UTC)", [f"{moment:%H:%M:%S}" for moment in MOMENTS], date=days)
    assert (seconds(table), table.time_zero) == ([0, 1, 3, 46_803], UNIX)


def test_day_and_month_are_told_apart_by_the_whole_column_or_by_the_heading():
    cells = ["12/03/2026 23:59:59", "13/03/2026 00:00:01"]
    assert seconds(read("time", cells)) == [0, 2]
    cells = ["03.04.2026 08:00", "04.04.2026 08:00"]
    assert seconds(read("time (day first)", cells)) == [0, 86_400]
    assert seconds(read("time (UTC, month first)", cells)) == [0, 31 * 86_400]


@pytest.mark.parametrize(
    ("heading", "cells", "zero"),
    [
        ("time", ["0:00:01", "23:00:01", "1 day, 0:00:03"], None),
        ("time", ["0 days 00:00:00", "0 days 23:00:00", "1 days 00:00:02"], None),
        ("time (min)", [0, 1380, 1440 + 1 / 30], None),
        ("time", [46_000, 128_800, 132_402], None),
        ("time", [int(UNIX) + x for x in (0, 82_800, 86_402)], UNIX),
        ("time", [(int(UNIX) + x) * 1000 for x in (0, 82_800, 86_402)], UNIX),
        ("time_ns", [(int(UNIX) + x) * 10**9 for x in (0, 82_800, 86_402)], UNIX),
        ("time (days)", [46_105 + x / 86_400 for x in (0, 82_800, 86_402)], datetime(2026, 3, 24)),
    ],
)
def test_durations_and_numbers(heading, cells, zero):
    table = read(heading, cells)
    assert seconds(table) == pytest.approx([0, 82_800, 86_402], abs=1e-5)
    assert table.time_zero == (zero.timestamp() if isinstance(zero, datetime) else zero)


def test_a_spreadsheets_serial_days():
    table = read("time", 46_105.5 + np.arange(600) / 86_400)
    assert seconds(table) == pytest.approx(np.arange(600), abs=1e-5)
    assert datetime.fromtimestamp(table.time_zero) == datetime(2026, 3, 24, 12)
    assert "spreadsheet's days" in table.warnings[0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2026 08:00", "04/04/2026 08:00"], "could be day first or month first"),
        (["24/03/2026 08:00", "03/25/2026 08:00"], "line 3, column time: '03/25/2026 08:00' is in"),
        (["26/03/24 23:00", "26/03/25 01:00"], "could be day first or year first"),
        (["24 Mar 08:00"], "is no date"),
        (["2026-02-30 08:00"], "is no date"),
        (["2026-03-24 08:61"], "is no time"),
        (["2026-03-24 08:00Z", "2026-03-24 08:01"], "line 3, column time: it has no zone"),
        (["2026-03-24 08:00 CST", "2026-03-24 08:01 CDT"], "the zone 'CST' is not known"),
        (["46105.5", "46108.5"], "could be seconds or a spreadsheet's days"),
        (["23:59:58", "23:59:59", "00:00:00"], "steps back by 86399 s"),
        (
            ["0", "1", "2", "3", "0.5", "1.5", "2.5", "3.5"],
            "line 6, column time: the time steps back",
        ),
    ],
)
def test_times_that_are_in_doubt_are_refused(cells, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read("time", cells, setting=np.arange(len(cells)) % 2 * (len(cells) > 3))


def night():
    """A shot every 2 s, while central Europe's clocks go back."""
    start, shots = datetime(2026, 10, 25, 0, 50, tzinfo=UTC), range(600)
    zones = [timezone(timedelta(hours=2 if shot < 300 else 1)) for shot in shots]
    return [(start + timedelta(seconds=2 * shot)).astimezone(zones[shot]) for shot in shots]


def test_a_night_in_which_the_clocks_go_back():
    local = [f"{moment:%d.%m.%Y %H:%M:%S}" for moment in night()]
    named = [text + (" CEST" if shot < 300 else " CET") for shot, text in enumerate(local)]
    for table in read("time", night()), read("time", named), read("time (Europe/Vienna)", local):
        assert seconds(table) == list(range(0, 1200, 2))
        assert table.lines.tolist() == list(range(2, 602))
    with pytest.raises(InputError, match="line 302, column time: the time steps back by 3598 s"):
        read("time", local)
    shuffled = np.random.default_rng(1).permutation(600)
    with pytest.raises(InputError, match="steps back by 3598 s"):
        read("time", np.array(local)[shuffled], shot=shuffled)
    with pytest.raises(InputError, match="that hour came twice"):
        read("time (Europe/Vienna)", np.array(local)[shuffled])


@pytest.mark.parametrize("how", ["shuffled", "newest first", "by setting"])
def test_rows_that_were_rearranged_are_put_back(how):
    generator = np.random.default_rng(1)
    setting = generator.integers(4, size=200)
    rows = {
        "shuffled": generator.permutation(200),
        "newest first": np.arange(200)[::-1],
        "by setting": np.argsort(setting, kind="stable"),
    }[how]
    for heading in "time", "shot":
        assert read(heading, rows, setting=setting[rows]).setting.tolist() == setting.tolist()


@pytest.mark.parametrize("heading", ["time", "shot"])
@pytest.mark.parametrize("common", [1, 200])
def test_the_common_shots_of_joined_tables_count_once(heading, common):
    generator = np.random.default_rng(1)
    setting, bits = generator.integers(8, size=600), generator.integers(2, size=600)
    rows = (
        np.r_[0:300, 298 - common : 299 - common, 300:600] if common == 1 else np.r_[0:200, 0:600]
    )
    table = read(heading, rows, setting=setting[rows], q0=bits[rows])
    assert (table.setting.tolist(), table.readings["q0"].tolist()) == (list(setting), list(bits))
    assert f"{common} rows are copies" in table.warnings[0]


def test_shots_that_only_share_a_stamp_are_no_copies():
    bits = np.random.default_rng(1).integers(2, size=600)
    setting = np.arange(600) // 100 % 3
    for heading, cells in ("time", np.arange(600) // 7), ("shot", np.arange(600) % 100):
        table = read(heading, cells, setting=setting, q0=bits)
        assert (len(table.lines), table.warnings) == (600, ())


def test_copies_under_a_coarse_clock_are_refused_and_parts_in_another_order_are_not():
    generator = np.random.default_rng(1)
    setting, stamps = generator.integers(8, size=600), int(UNIX) + np.arange(600) // 10
    with pytest.raises(InputError, match="remove their common rows"):
        read("time", stamps[(rows := np.r_[0:200, 0:600])], setting=setting[rows])
    table = read("time", stamps[(rows := np.r_[200:600, 0:200])], setting=setting[rows])
    assert table.setting.tolist() == setting.tolist()

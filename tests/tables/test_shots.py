import re
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses import InputError
from dfs_pulses.tables.shots import read_shots
from release.surface import column
from support import example


def read(text, order_matters=False, **options):
    Path("shots.csv").write_text(text, encoding="utf-8")
    return read_shots("shots.csv", order_matters=order_matters, **options)


def readings(table):
    return {name: values.tolist() for name, values in table.readings.items()}


def test_every_column():
    table = read(
        "time (ms),setting,phase_deg,vertex,source,q0,q3,herald,count,note\n"
        "0,4,90,1,True,17,0,1,3,fine\n"
        "5,2,0,0,false,,1,1,7,a gap\n"
        "6,2,0,0,false,1,1,1,0,never seen\n"
        "10,0,180,0,0,2.0,1e1,0,1,\n"
    )
    assert readings(table) == {"q0": [17, 2], "q3": [0, 10], "herald": [1, 0]}
    assert table.phase == pytest.approx([np.pi / 2, np.pi])
    assert table.time == pytest.approx([0, 0.01])
    found = table.setting, table.vertex, table.source, table.repeats, table.lines
    assert [x.tolist() for x in found] == [[4, 0], [1, 0], [1, 0], [3, 1], [2, 5]]
    assert all(x.dtype.kind == "i" for x in (*found, *table.readings.values()))
    assert table.incomplete == 7


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ", ", ";"])
@pytest.mark.parametrize("header", ["phase q0 q1", "phase,q0,q1", "A scan of phase\nphase, q0, q1"])
def test_what_savetxt_writes(header, delimiter):
    rows = [[0.25, 0, 1], [1.5, 1, 1]]
    np.savetxt("shots.txt", rows, header=header, delimiter=delimiter, footer="end")
    table = read_shots("shots.txt", order_matters=True)
    assert (table.phase.tolist(), readings(table)) == ([0.25, 1.5], {"q0": [0, 1], "q1": [1, 1]})
    assert (table.setting, table.vertex, table.source, table.time) == (None,) * 4


@pytest.mark.parametrize(
    ("heading", "radians"),
    [
        *((f"phase{x}", np.pi) for x in ("/pi", " / π", " (pi)", "_pi", " [π rad]", "_over_pi")),
        *((f"phase{x}", 2 * np.pi) for x in ("/2pi", "/(2*pi)", " (turns)", " in turns")),
        *((f"phase{x}", np.pi / 180) for x in (" (°)", "_deg", " degrees", " (DEG)")),
        ("Phase_rad", 1),
    ],
)
def test_a_phase_in_its_own_unit(heading, radians):
    assert read(f"{heading},q0\n0.5,1\n").phase == pytest.approx([radians / 2])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("bits (q0 first)", ("001", "011")),
        ("bits (q0 last)", ("100", "110")),
        ("Outcome [qubit 0 rightmost]", ("0b100", "|110>")),
        ("q2q1q0", ("'100", "1 1 0")),
        ("q1 q2 q0", ("010", "110")),
    ],
)
def test_bit_strings_in_a_stated_order(heading, cells):
    table = read(f"setting,{heading}\n0,{cells[0]}\n1,\n2,{cells[1]}\n", order_matters=True)
    assert readings(table) == {"q0": [0, 0], "q1": [0, 1], "q2": [1, 1]}
    assert table.incomplete == 1


def test_the_order_of_bits_is_not_guessed_where_it_matters():
    assert readings(read("phase,bitstring\n0,01\n")) == {"q0": [0], "q1": [1]}
    with pytest.raises(InputError, match=re.escape('"bits (q0 first)"')):
        read("phase,bitstring\n0,01\n", order_matters=True)


def test_other_spellings_of_qubits_and_times():
    table = read(
        "setting,Qubit 0,q_1,q[2],time\n0,1,0,1,2026-03-01 23:59:59\n0,1,0,1,2026-03-02T00:00:01.5"
    )
    assert (list(table.readings), table.time.tolist()) == (["q0", "q1", "q2"], [0, 2.5])


@pytest.mark.parametrize(
    "text",
    [
        "phase,q0,count\ndeg,bit,-\n90,1,1033\n0,0,17\n",
        'phase (deg),q0,count\n-,-,-\n90,1,"1,033"\n0,0,17\nTotal,,1050\n',
        "```csv\nphase (deg);q0;count\n90;1;1.033\n0;0;17\n```\n",
        "phase (deg);q0;count\n90;1;1\xa0033\n0;0;17\n",
        "phase (deg),q0,count\n90,1,1032.9999999999998\n0,0,17.000002\n",
    ],
)
def test_a_table_as_people_and_spreadsheets_lay_it_out(text):
    table = read(text)
    assert (table.repeats.tolist(), table.incomplete) == ([1033, 17], 0)
    assert table.phase == pytest.approx([np.pi / 2, 0])


def test_a_column_that_numbers_the_shots_is_no_count():
    rows = "".join(f"{shot},0,1\n" for shot in range(1, 9))
    assert read("shots,phase,q0\n" + rows).repeats.tolist() == [1] * 8


def test_our_own_export():
    tables = example(platform={"preparation": "heralded", "herald_probability": 0.5})
    tables["signal"][0]["name"] = "source q7 count"
    del tables["simulation"]["truth"]
    dfs_pulses.run(tables, shots=40, seed=1, out="a.dfs")
    table = read_shots(dfs_pulses.export("a.dfs", "a.csv"), order_matters=True)
    raw = column("a.dfs", "readings")
    np.testing.assert_array_equal(table.setting, column("a.dfs", "setting"))
    np.testing.assert_array_equal([table.readings[f"counts{j}"] for j in range(4)], raw.T[:4])
    np.testing.assert_array_equal(table.readings["herald"], raw[:, 4] > 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("q0,q1\n0,1\n", "no header row with a column 'phase' or 'setting'"),
        ("0 0 1\n1 1 0\n", "header="),
        ("phase,a,b\n0,0,1\n", "no column 'q0'"),
        ("phase,q0\n0,0.5\n", "line 2, column q0: 0.5 is not a whole number"),
        ("phase,q0\n0,-1\n", "write bits as 0 and 1"),
        ("phase,q0,count\n0,1,0.25\n", "column count: 0.25 is not a whole number"),
        ("phase,q0,count,shots\n0,1,3,10\n", "'count' and 'shots' stand for the same thing"),
        ("phase,q0,source\n0,1,2\n", "1 for a source that is on"),
        ("phase,q0\nTrue,1\n", "'True' is not a number"),
        ("phase,q0,time\n0,1,12:00\n", "'12:00' is no time"),
        ("phase,bits\n0,011\n0,11\n", "line 3, column bits: '11' has 2 bits"),
        ("phase,bits\n0,1.1e+01\n", "no string of 0s and 1s"),
        ("phase,q0q1\n0,011\n", "3 bits"),
        ("phase,q0,q1_state\n0,1,1\n", "'q1_state' looks like a qubit's"),
        ("phase,q0,n_shots\n0,1,5\n", "'n_shots' looks like 'count'"),
        ("phase,q0,herald_ok\n0,1,1\n", "'herald_ok' looks like 'herald'"),
        ("phase,q0,sourceOn\n0,1,1\n", "'sourceOn' looks like 'source'"),
        ("phase,q0,lab_time\n0,1,1\n", "'lab_time' looks like 'time'"),
        ("phase,q0,is_valid\n0,1,1\n", "'is_valid' looks like 'valid'"),
        ("phase,q0,valid\n0,1,2\n", "1 for a shot that is valid"),
        ("phase,q0,valid\n0,1,0\n", "no shot is valid"),
        ("# phase q0 q1\n0 1 1\n0 1\n", "line 3: 2 cells under the 3 headings"),
        ("phase,q0\npi,1\n0,1\nphase,q0\n1,1\n", "line 2, column phase"),
        ("phase;q0;count\n0;1;2.000\n0;0;17\n", "'2.000' may have a thousands point"),
        ("phase (rad),q0\ndeg,\n90,1\n", "'deg' is not a number"),
        ("phase,q0,count\n0,1,3\nTotal,,3\n1,1,2\n", "'Total' is no row of data"),
        ("# phase q0\n# deg bit\n90 1\n", "line 2: it mentions 'deg'"),
        ("# time in ms\nphase,q0,time\n0,1,5\n", "line 1: it mentions 'ms'"),
        ("phase,q0,sensing time ms\n0,1,5\n", "looks like 'sensing_time'"),
        ("phase,bits\n", "no complete shot"),
    ],
)
def test_a_bad_file_is_refused(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize("scan", [False, True])
def test_counts_under_any_heading_are_not_taken_for_single_shots(scan):
    rows = [f"{phase},{a},{b},17\n" for phase in range(8) for a in (0, 1) for b in (0, 1)]
    with pytest.raises(InputError, match=r"no outcome appears twice.*\['size'\]"):
        read("phase,q0,q1,size\n" + "".join(rows), scan=scan)
    assert len(read("phase,q0,q1,size\n" + "".join(2 * rows), scan=scan).lines) == 64
    many = np.column_stack(
        [np.arange(400) % 4, np.random.default_rng(1).integers(2, size=(400, 21))]
    )
    header = ",".join(["phase", *(f"q{j}" for j in range(20)), "size"])
    assert len(read("\n".join([header, *(",".join(map(str, x)) for x in many)])).lines) == 400


def test_a_scan_may_have_any_other_columns():
    table = read("phase,q0,time,source,photon_counts\n0,1,noon,lab A,30\n", scan=True)
    assert (table.time, table.source, table.repeats.tolist()) == (None, None, [1])
    assert ["'photon_counts' looks like 'count'" in text for text in table.warnings] == [True]

import re
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from cli.in_process import cli_json
from dfs_pulses import InputError
from dfs_pulses.tables.sheet import read_positions
from support import example

XY = np.array([[-5.0, 0], [0, 9], [5, 0]])
TWELVE_IONS = """
[array]
unit = "um"
file = "ions.txt"

[[signal]]
name = "curvature"
profile = "x**2"
unit = "pT/um^2"
range = "0.5 pT/um^2"

[[noise]]
name = "uniform"
profile = "1"
std = "0.2 mG"

[[noise]]
name = "gradient"
profile = "x"
std = "0.1 nT/micron"

[sensing]
time = "5 ms"

[platform]
preset = "ca40"

[simulation]
truth = { curvature = "0.3 pT/um^2" }
"""


def positions(text=None):
    if text is not None:
        Path("ions.txt").write_text(text, encoding="utf-8")
    config = dfs_pulses.load_config(example() | {"array": {"unit": "um", "file": "ions.txt"}})
    return np.array(config.positions)[:, :2]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("x y", XY),
        ("y,x", XY[:, ::-1]),
        ("x is along the trap\nx\ty", XY),
        ("Columns: X, Y", XY),
        ("x_um y_nm", XY * [1, 1000]),
        ("x (mm) y [Å]", XY * [1e-3, 1e4]),
        ("x / m  y in nm", XY * [1e-6, 1000]),
        ("x y x_err y_mm", np.c_[XY, XY + 1]),
        ("ion x y", np.c_[[1, 2, 3], XY]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_savetxt_writes(header, rows, delimiter):
    np.savetxt("ions.txt", rows, header=header, delimiter=delimiter, encoding="utf-8")
    np.testing.assert_allclose(positions(), XY)


@pytest.mark.parametrize(
    "text",
    [
        "# x and y of each ion\nx,y\n-5,0\n0,9\n5,0\n",
        "Ions along x\n\nx,y\n# x y\n-5,0\n0,9\n5,0\n",
        "x（mm）,y\n－０．００５,0\n0,9\n0.005,0\n",
        "#,x,y\n1,-5,0\n2,0,9\n3,5,0\n",
        "#x y\n  -5   0\n   0   9  # off the axis\n   5   0\n",
        '"x\n(um)",y\n-5,0\n0,9\n5,0\n',
    ],
)
def test_the_header_is_told_from_titles_and_comments(text):
    np.testing.assert_array_equal(positions(text), XY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"x,{y}\n1,2\n", f"{y!r} looks like 'y'") for y in ("y_pos", "posY", "ypos", "Y 0")),
        *((f"x,{y}\n1,2\n", f"{y!r} looks like 'y'") for y in ("ys", "ycoords", "yvalues")),
        (
            "# x y\n# mm mm\n1 2\n",
            "line 2: it mentions 'mm', but the column 'x' would be read in um",
        ),
        ("# positions in mm\n# x y\n1 2\n", 'as in "x (mm)" or "x (um)"'),
        ("# x,y\n# units: nm.\n1,2\n", "line 2: it mentions 'nm'"),
        ("Ion positions [m]\nx,y\n1,2\n", "line 1: it mentions 'm'"),
        ("x,y_in\n1,2\n", "'y_in' looks like 'y'"),
        ("x,y (inch)\n1,2\n", "'inch' is not a known unit"),
        ("1 2\n3 4\n", "numpy.savetxt does so with `header=`"),
        ("x;y\n1,207.2;0\n3,5;0\n", "decimal or a thousands comma"),
        ("x,y\n", "no row below the header"),
        ("# z\n1\n2\n", "no header row"),
        ("# x\n1 2\n3 4\n", "line 2"),
        ("# x in um\n1 2 3\n", "line 2"),
        ("# x y z (mm)\n1 2 3\n", "write a unit after each name"),
    ],
)
def test_no_coordinate_is_dropped_or_guessed(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        positions(text)


@pytest.mark.parametrize(
    "text",
    [
        "# positions in microns, in a trap 3 mm from the surface (taken in 5 ms)\n# x y\n1 2\n",
        "# x y\n# um um\n1 2\n",
        "# blades in mm\n# x_um y_um\n1 2\n",
        "x,y,year,zone\n1,2,2026,4\n",
    ],
)
def test_a_remark_or_a_column_that_contradicts_nothing_is_skipped(text):
    assert tuple(positions(text)[0]) == (1, 2)


@pytest.mark.slow
def test_twelve_ions_from_savetxt_measure_a_curvature_in_picotesla_per_square_micron():
    x = 20 * np.sinh(np.linspace(-0.9, 0.9, 12))
    np.savetxt("ions.txt", np.c_[x * 1e-6, np.zeros(12)], header="x_m y_m")
    Path("lab.toml").write_text(TWELVE_IONS)
    result = cli_json("run", "lab.toml", "--shots", "1e3", "--seed", 1, "--out", "lab.dfs")
    assert result["unit"] == {"curvature": "pT/um^2"}
    assert abs(result["estimate"]["curvature"] - 0.3) < 4 * result["std"]["curvature"] < 0.2
    # The error by hand: the phase is 2π g T Σ k x², with g = 0.028 Hz/pT, and k = ±1 is best.
    slope = 2 * np.pi * 0.028 * 5e-3 * np.abs(x**2 - np.median(x**2)).sum()
    by_hand = 1 / (slope * result["contrast"][0] * np.sqrt(1000))
    assert result["std"]["curvature"] == pytest.approx(by_hand, rel=0.25)


@pytest.mark.parametrize("cell", ["1,207.2", "1.207,2", "1\xa0207,2", "1'207.2"])
def test_thousands_marks_that_can_be_nothing_else(cell):
    Path("ions.csv").write_text(f"x;y\nmm;-\n{cell};0\n-2;1\n", encoding="utf-8")
    assert read_positions(Path("ions.csv"), "um")[0][:, :2].tolist() == [[1207200, 0], [-2000, 1]]


@pytest.mark.parametrize("path", [r"C:\Users\lab\ions.csv", r"C:\data\ions.csv", r"new\table.csv"])
def test_a_windows_path_between_double_quotes_gets_the_right_advice(path):
    config = dfs_pulses.init()
    text = config.read_text("utf-8").replace(
        "positions = [-7.2, -2.3, 2.3, 7.2]", f'file = "{path}"'
    )
    config.write_text(text, "utf-8")
    with pytest.raises(InputError, match="Write a Windows path in single quotes"):
        dfs_pulses.load_config(config)

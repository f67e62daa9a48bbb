import csv
import time
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray

import dfs_pulses
from dfs_pulses.results.history import History
from dfs_pulses.storage.campaign_file import reading
from support import example, ion_pair, recorded

NAMES = ["<script>alert(1)</script> $\\frac{", "=cmd|' /C calc'!A0;=1+1\"); DROP TABLE blocks;--"]


def series(result):
    with reading(result.file) as campaign:
        return History.of(result, campaign).series


@pytest.fixture
def hostile():
    tables = example(simulation={"truth": {}})
    for signal, name in zip(tables["signal"], NAMES, strict=True):
        signal["name"] = name
    return dfs_pulses.run(tables, shots=600, seed=1, out="x.dfs")


def test_csv_has_a_row_a_shot():
    result = dfs_pulses.run(example(), shots=1000, seed=1, out="x.dfs")
    rows = np.genfromtxt(dfs_pulses.export("x.dfs", "x.csv"), delimiter=",", names=True)
    settings, readings, _, _ = recorded("x.dfs")
    bits = np.column_stack([rows[f"q{j}"] for j in range(4)])
    assert rows.dtype.names[:4] == ("shot", "setting", "parity", "q0")
    assert np.array_equal(rows["shot"], np.arange(1000))
    assert np.array_equal(rows["setting"], settings)
    assert np.array_equal(rows["counts2"], readings[:, 2])
    assert np.array_equal(bits, readings <= 8)  # where Poisson laws of mean 1 and 30 cross
    assert np.array_equal(rows["parity"], (-1) ** bits.sum(axis=1))
    assert rows["est_curvature"][-1] == pytest.approx(result.estimate["curvature"])
    assert rows["std_gradient"][-1] == pytest.approx(result.std["gradient"])


def test_netcdf_xarray_and_csv_agree():
    dfs_pulses.run(example("nv-cryo"), shots=700, seed=1, out="x.dfs")
    data = dfs_pulses.to_xarray("x.dfs")
    with xarray.open_dataset(dfs_pulses.export("x.dfs", "x.nc")) as stored:
        xarray.testing.assert_identical(stored, data)
    rows = np.genfromtxt(dfs_pulses.export("x.dfs", "x.csv"), delimiter=",", names=True)
    assert all(np.array_equal(rows[name], data[name]) for name in rows.dtype.names)
    assert (data["est_dipole"].units, data["sensing_time"].units) == ("nT", "s")


def test_an_export_that_the_disk_has_no_room_for_leaves_the_old_one(monkeypatch):
    dfs_pulses.run(example(), shots=100, seed=1, out="x.dfs")
    old = dfs_pulses.export("x.dfs", "x.nc", shots=5).read_bytes()
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=5000))
    with pytest.raises(OSError, match=r"less free: 'x\.nc'"):
        dfs_pulses.export("x.dfs", "x.nc")
    assert [path.read_bytes() for path in Path().glob("*.nc")] == [old]


@pytest.mark.parametrize("name", ["x.csv", "x.nc", "x.html", "x.json"])
def test_only_earlier_output_is_replaced(name, hostile):
    def write():
        if name == "x.json":
            return dfs_pulses.calibrate(example(), shots=16, out=name)
        return (dfs_pulses.report if name == "x.html" else dfs_pulses.export)("x.dfs", name)

    write()
    write()
    Path(name).write_text("x\n1\n")
    with pytest.raises(dfs_pulses.InputError, match="no earlier output"):
        write()
    assert Path(name).read_text() == "x\n1\n"


def test_names_stay_text_in_spreadsheets(hostile):
    line = dfs_pulses.export("x.dfs", "x.csv").read_text("utf-8-sig").splitlines()[0]
    assert f"est_{NAMES[0]}" in next(csv.reader([line]))
    for cell in line.replace(";", ",").split(","):
        assert not cell.lstrip('" ').startswith(("=", "+", "-", "@"))
    with xarray.open_dataset(dfs_pulses.export("x.dfs", "x.nc")) as data:
        assert f"estimate of {NAMES[1]}" in [column.long_name for column in data.values()]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text(hostile):
    page = Page(dfs_pulses.report("x.dfs", "x.html").read_text("utf-8"))
    for each in page, Page(hostile._repr_html_()), Page(hostile.plan._repr_html_()):
        assert "script" not in dict(each.tags)
        assert all(name in each.text for name in NAMES)
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert len(links) == 8
    assert all(link.startswith("data:image/svg+xml") for link in links)
    assert "Provenance" in page.text


@pytest.mark.parametrize("name", ["paper-square", "paper-hexagon", "nv-room"])
def test_a_single_shot_has_a_report(name):
    dfs_pulses.run(example(name), shots=1, seed=1, out="x.dfs")
    assert "do not single out" in dfs_pulses.report("x.dfs", "x.html").read_text("utf-8")


def test_figures_show_the_logged_estimates():
    result = dfs_pulses.run(example(), shots=1000, seed=1, out="x.dfs")
    figures = dfs_pulses.figures("x.dfs")
    assert set(figures) == {
        "course",
        "estimates",
        "errors",
        "fringes",
        "allan",
        "fields",
        "dfs",
        "schedule",
    }
    last = figures["estimates"].axes[1].lines[0].get_xydata()[-1]
    assert last == pytest.approx([1000, result.estimate["curvature"]])


def test_the_allan_deviation_falls_as_white_noise_until_a_drift_shows():
    drift = {"drift": {"curvature": "0.15 pT/s"}}
    result = dfs_pulses.run(example(simulation=drift), shots=40_000, seed=1)
    for signal, rate in enumerate([0, 1.5e-4]):
        seconds, shots, deviation = series(result).allan(signal)
        white = np.sqrt(result.covariance[signal, signal] * 40_000 / shots)
        assert seconds[-1] == pytest.approx(40_000 * result.plan.shot_duration / 3, rel=0.02)
        assert deviation[:4] == pytest.approx(white[:4], rel=0.15)
        if rate:
            assert deviation[-1] == pytest.approx(rate * seconds[-1] / 2**0.5, rel=0.25)
        else:
            assert deviation[-1] < 2.5 * white[-1]


def test_exports_have_the_lab_time_and_the_moving_truth():
    result = dfs_pulses.run(
        example(simulation={"drift": {"gradient": "2 pT/s"}}), shots=300, seed=1
    )
    data = dfs_pulses.to_xarray(result.file)
    seconds = np.array([float(program.duration) / 1e9 for program in result.plan.programs()])
    assert data["time"].values[1:] == pytest.approx(np.cumsum(seconds[data["setting"]])[:-1])
    assert data["true_gradient"].values == pytest.approx(0.2 + 2e-3 * data["time"].values)
    assert set(data["true_curvature"].values) == {-0.1}


def test_the_course_shows_a_ramp_within_its_errors():
    result = dfs_pulses.run(
        example(simulation={"drift": {"curvature": "0.2 pT/s"}}), shots=30_000, seed=1
    )
    found = series(result)
    truth = np.column_stack([0.2 + 0 * found.piece_time, -0.1 + 2e-4 * found.piece_time])
    assert np.std((found.piece_value - truth) / found.piece_std) == pytest.approx(1, abs=0.3)


def test_a_watched_report_follows_a_run_and_ends_with_it(monkeypatch):
    monkeypatch.setattr("dfs_pulses.results.page._WATCH_SECONDS", 1)
    with ThreadPoolExecutor(1) as pool:
        with dfs_pulses.start(example(platform={"readout": "bits"}), out="x.dfs") as campaign:
            watching = pool.submit(dfs_pulses.report, "x.dfs", watch=True)
            while not (Path("x.html").exists() or watching.done()):
                time.sleep(0.05)
            live = Path("x.html").read_text("utf-8")
            campaign.tell(np.zeros((len(campaign.ask()), 4)))
        final = watching.result().read_text("utf-8")
    assert ('http-equiv="refresh"' in live, "from 0 shots" in live) == (True, True)
    assert ('http-equiv="refresh"' in final, "from 50 shots" in final) == (False, True)


def test_figures_show_as_pictures_without_pyplot():
    figures = dfs_pulses.figures(dfs_pulses.plan(example()))
    assert figures["dfs"]._repr_png_().startswith(b"\x89PNG")
    assert figures._repr_html_().count("<img") == 3


def test_the_course_follows_an_unannounced_ramp_over_several_fringes():
    ramp = {"truth": {"d": "-500 pT"}, "drift": {"d": "1 pT/s"}}
    found = series(dfs_pulses.run(ion_pair(simulation=ramp), shots=10_000, seed=1))
    assert np.median(np.abs(found.piece_value[:, 0] + 500 - found.piece_time)) < 25

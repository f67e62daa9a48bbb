"""The report as a page, and what all written files share."""

import csv
import re
import time
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray

import dfs_pulses
from dfs_pulses.storage.campaign_file import CampaignFile
from support import example, ion_pair

NAMES = ["<script>alert(1)</script> $\\frac{", "=cmd|' /C calc'!A0;=1+1\"); DROP TABLE blocks;--"]


@pytest.fixture
def hostile():
    tables = example(simulation={"truth": {}})
    for signal, name in zip(tables["signal"], NAMES, strict=True):
        signal["name"] = name
    return dfs_pulses.run(tables, shots=600, seed=1, out="x.dfs")


@pytest.mark.parametrize("name", ["x.csv", "x.nc", "x.html", "x.json"])
def test_only_earlier_output_is_replaced(name, hostile, monkeypatch):
    monkeypatch.setattr("dfs_pulses.results.page._campaign_figures", lambda *_: {})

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
    assert len(links) == 11
    assert all(link.startswith("data:image/svg+xml") for link in links)
    assert "Provenance" in page.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper-hexagon", "nv-room"])
def test_a_single_shot_has_a_report(name):
    dfs_pulses.run(example(name), shots=1, seed=1, out="x.dfs")
    assert "do not single out" in dfs_pulses.report("x.dfs", "x.html").read_text("utf-8")


def test_a_watched_report_follows_a_run_and_ends_with_it(monkeypatch):
    monkeypatch.setattr("dfs_pulses.results.page._WATCH_SECONDS", 1)
    monkeypatch.setattr("dfs_pulses.results.page.address", lambda _: "")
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


def test_the_report_lists_its_tests_and_exclusions_and_reads_the_blocks_twice(monkeypatch):
    dark = {"dropout": [{"kind": "dark", "qubits": [1], "first": 1000, "last": 1500}]}
    result = dfs_pulses.run(ion_pair(simulation=dark), shots=2000, seed=1, out="x.dfs")
    dfs_pulses.exclude("x.dfs", 100, 199, why=NAMES[0])
    reads, read = [], CampaignFile._read_block
    monkeypatch.setattr(CampaignFile, "_read_block", lambda *x: reads.append(x[1]) or read(*x))
    monkeypatch.setattr("dfs_pulses.results.page.address", lambda _: "")
    page = Page(dfs_pulses.report(result.file).read_text("utf-8"))
    assert set(np.unique(reads, return_counts=True)[1]) == {2}
    assert "script" not in dict(page.tags)
    assert NAMES[0] in page.text
    tests = page.text.partition("Tests that ran")[2].partition("Apparatus")[0]
    first, last = map(
        int, re.search(r"detectorsdead detector, shots (\d+) to (\d+)", tests).groups()
    )
    assert 900 < first <= 1000
    assert 1500 <= last < 1600
    assert "rangespassed" in tests
    assert "hold on the fringe" not in tests  # which only a tracked campaign has

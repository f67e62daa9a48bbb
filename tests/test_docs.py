"""The manual's examples run, its links lead somewhere, and its tables match the code."""

import re
import shlex
import tomllib

import pytest

import dfs_pulses
from cli.in_process import cli
from dfs_pulses.config import model, platform, schema
from support import ROOT, chain

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", TEXT[page], re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_examples_run(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("dfs-pulses "):
            cli(*shlex.split(line)[1:])
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page, "exec"), names)
    assert len(names) > 1


def test_the_config_reference_runs_and_lists_every_key():
    assert dfs_pulses.run(tomllib.loads(blocks("config", "toml")[0]), shots=100).shots == 100
    sections = [x for name, x in vars(schema).items() if name.endswith("Table")]
    sections += [model.RunOptions, platform.Platform, platform.Stage]
    text = TEXT["config"] + TEXT["platforms"] + TEXT["stages"]
    assert [key for x in sections for key in x.model_fields if f"`{key}`" not in text] == [
        "switches_source"  # follows from sensing.chop, and is refused as a key
    ]


def test_the_table_of_presets_is_true():
    table = next(part for part in TEXT["platforms"].split("\n\n") if "`nv-room` |" in part)
    rows = [[cell.strip(" *`") for cell in line.split("|")[1:7]] for line in table.splitlines()]
    (_, _, *keys), *columns = zip(*rows, strict=True)
    for preset, _, *cells in columns:
        pairs = zip(keys, cells, strict=True)
        stated = {key: float(x) if x[-1].isdigit() else x for key, x in pairs if x}
        tables = [chain(2, preset, "1 ms", "0 nT", **more) for more in ({}, stated)]
        assert len(stated) > 12
        assert dfs_pulses.load_config(tables[0]) == dfs_pulses.load_config(tables[1])


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXT[page]):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

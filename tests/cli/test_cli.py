import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import dfs_pulses
from cli.in_process import cli, cli_json
from support import COMMAND, ROOT


def test_from_init_to_report():
    cli("init")
    plan = cli_json("plan", "ion-chain.toml", "--target", "1 pT")
    assert plan["signals"] == ["gradient", "curvature"]
    assert plan["lower_bound"] <= plan["merit"]
    assert len(plan["vertices"]) == len(plan["rates"]) > 1
    assert plan["target"]["shots"] == pytest.approx(plan["covariance"][1][1] / 1e-6, rel=0.01)

    done = cli("run", "ion-chain.toml", "--shots", 500, "--seed", 1, "--out", "x.dfs", "--json")
    assert "/500 shots: gradient" in done.stderr
    assert json.loads(done.stdout)["unit"] == {"gradient": "nT", "curvature": "nT"}
    result = cli_json("resume", "x.dfs", "--shots", "2e3")
    assert result == cli_json("analyze", "x.dfs")
    assert abs(result["estimate"]["gradient"] - 0.2) < 4 * result["std"]["gradient"] < 0.05

    cli("export", "x.dfs", "--out", "x.csv")
    assert len(Path("x.csv").read_text().splitlines()) == 2001
    assert cli_json("report", "x.dfs") == {"files": ["x.html"]}


@pytest.mark.slow
def test_the_other_commands(monkeypatch):
    config = dfs_pulses.init("paper-square")
    assert "0.390625" in cli("plan", config).stdout
    assert cli_json("check", config)["instruments"]["awg"] == "simulated lab"
    assert str(Path("out/schedule.png")) in cli_json("compile", config, "--out", "out")["files"]
    assert cli_json("calibrate", config)["fringes"][0]["contrast"] > 0.9
    with ThreadPoolExecutor(1) as executor:
        monkeypatch.setattr(dfs_pulses, "study", partial(dfs_pulses.study, executor=executor))
        assert cli_json("study", config, "--campaigns", 2, "--shots", 100)["campaigns"] == 2
    assert Path("paper-square-study.png").exists()
    Path("scan.csv").write_text("phase,q0\n" + "0,0\n1.5708,0\n1.5708,1\n3.1416,1\n" * 50)
    assert cli_json("fringe", "scan.csv")["offset"] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan missing.toml", "missing.toml: cannot be read"),
        ("run ion-chain", "did you mean 'ion-chain.toml'?"),
        ("run ion-chain.toml --shots 2.5", "--shots"),
        ("init", "exists and is left as it is"),
        ("init ion-chian", "did you mean 'ion-chain'?"),
        ("run ion-chain.toml --shots 0", "at least 1"),
        ("run ion-chain.toml --out nowhere/x.dfs", "does not exist"),
        ("analyze ion-chain.toml", "not a campaign file"),
        ("exclude ion-chain.toml 1 2", "not a campaign file"),
        ("exclude x.dfs 1", "LAST"),
        ("export x.dfs --out x.xlsx", ".csv or .nc"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(arguments, message):
    dfs_pulses.init()
    done = cli(*arguments.split(), "--json", status=2)
    assert message in done.stderr
    assert not done.stdout
    assert [path.name for path in Path().iterdir()] == ["ion-chain.toml"]


def test_the_public_names_exist():
    assert all(callable(getattr(dfs_pulses, name)) for name in dfs_pulses.__all__)


@pytest.mark.slow
def test_the_wheel_works_without_the_checkout():
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(
        directory=str(Path().absolute()), versions=["standard"]
    )
    shutil.unpack_archive(wheel, "site", "zip")
    assert {path.name.split("-")[0] for path in Path("site").iterdir()} == {
        "dfs_pulses",
        "dfs_drivers",
    }
    script = (
        "import dfs_drivers, dfs_pulses as d; d.report(d.run(d.init(), shots=60).file, 'x.html');"
        "print(d.__file__, dfs_drivers.__file__)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd="site", capture_output=True, text=True
    )
    assert done.stdout.count(str(Path("site").resolve())) == 2, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="closes a file descriptor")
@pytest.mark.parametrize("how", ["before the start", "by its reader"])
def test_a_closed_standard_error_does_not_end_a_run(how):
    command = [*COMMAND, "run", dfs_pulses.init("nv-cryo"), "--shots", "300", "--json"]
    read, write = os.pipe()
    os.close(read)
    closing = (lambda: os.close(2)) if how == "before the start" else None
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=write, preexec_fn=closing)
    os.close(write)
    assert done.returncode == 0
    assert json.loads(done.stdout)["shots"] == 300


@pytest.mark.skipif(os.name != "posix", reason="closes a file descriptor")
def test_a_run_without_standard_output_succeeds():
    command = [*COMMAND, "run", dfs_pulses.init(), "--shots", "50", "--out", "x.dfs"]
    assert subprocess.run(command, preexec_fn=lambda: os.close(1)).returncode == 0
    assert dfs_pulses.analyze("x.dfs").shots == 50

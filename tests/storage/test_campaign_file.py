import os
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from cli.in_process import cli
from dfs_drivers.emulators import emulate
from dfs_pulses import InputError
from dfs_pulses.storage import migrations
from dfs_pulses.storage.campaign_file import reading
from support import COMMAND, ROOT, assert_recovers, example, recorded, tamper


def assert_same_shots(first, second):
    for a, b in zip(recorded(first), recorded(second), strict=True):
        np.testing.assert_array_equal(a, b)


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


@pytest.mark.parametrize("name", ["ion-chain", "yb-moving-noise", "nv-cryo"])
def test_a_resumed_dry_run_equals_an_uninterrupted_one(name):
    config = dfs_pulses.init(name)
    whole = dfs_pulses.run(config, shots=900, seed=7, out="whole.dfs")
    dfs_pulses.run(config, shots=333, seed=7, out="parts.dfs")
    config.unlink()
    assert dfs_pulses.resume("parts.dfs", shots=900).estimate == whole.estimate
    assert_same_shots("whole.dfs", "parts.dfs")
    with pytest.raises(InputError, match="holds 900 shots already"):
        dfs_pulses.resume("parts.dfs", shots=500)


def test_the_size_of_blocks_changes_nothing():
    dfs_pulses.run(example(), shots=700, seed=7, out="a.dfs")
    dfs_pulses.run(example(run={"block_shots": 13}), shots=700, seed=7, out="b.dfs")
    assert_same_shots("a.dfs", "b.dfs")


def test_ctrl_c_keeps_the_finished_blocks_and_the_goal(monkeypatch):
    def interrupt(lab, first_shot, readings):
        if first_shot == 400:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        tamper(patch, interrupt)
        with pytest.raises(KeyboardInterrupt, match="go on with `resume`"):
            dfs_pulses.run(example(), shots=900, seed=1, out="x.dfs")
    assert dfs_pulses.analyze("x.dfs").shots == 400
    assert dfs_pulses.resume("x.dfs").shots == 900


@pytest.mark.slow
def test_a_killed_run_loses_and_doubles_nothing_and_admits_readers_but_no_writer():
    """benchmarks/kills.py does the same at 50 random moments."""
    config = dfs_pulses.init()
    config.write_text(config.read_text() + "[run]\nblock_shots = 50\n")
    arguments = ["run", config, "--shots", "100000000", "--seed", "3", "--out", "x.dfs"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            while not (Path("x.dfs").exists() and dfs_pulses.analyze("x.dfs").shots):
                assert process.poll() is None
                time.sleep(0.05)
            with pytest.raises(InputError, match="another run is writing"):
                dfs_pulses.resume("x.dfs")
            rows = len(dfs_pulses.export("x.dfs", "x.csv").read_text().splitlines()) - 1
            with pytest.raises(InputError, match="a run is writing"):
                dfs_pulses.exclude("x.dfs", 0, 1)
            assert process.poll() is None
        finally:
            process.kill()
    shots = dfs_pulses.analyze("x.dfs").shots
    assert shots >= rows > 0
    dfs_pulses.resume("x.dfs", shots=shots + 120)
    dfs_pulses.run(example(), shots=shots + 120, seed=3, out="whole.dfs")
    assert_same_shots("x.dfs", "whole.dfs")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_disk_that_refuses_more_leaves_whole_blocks():
    def limit():
        import resource

        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    arguments = ["run", dfs_pulses.init(), "--seed", "3", "--out", "x.dfs"]
    done = subprocess.run([*COMMAND, *arguments], preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Every block before this one is whole" in done.stderr
    assert 1000 < dfs_pulses.analyze("x.dfs").shots < 10_000
    shots = dfs_pulses.analyze("x.dfs").shots + 200
    dfs_pulses.resume("x.dfs", shots=shots)
    dfs_pulses.run(example(), shots=shots, seed=3, out="whole.dfs")
    assert_same_shots("x.dfs", "whole.dfs")


def test_a_campaign_is_never_overwritten():
    dfs_pulses.run(example(), shots=10, out="x.csv")
    before = Path("x.csv").read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        dfs_pulses.run(example(), shots=10, out="x.csv")
    with pytest.raises(InputError, match="holds a campaign"):
        dfs_pulses.export("x.csv", "x.csv")
    assert Path("x.csv").read_bytes() == before
    assert len({dfs_pulses.run(example(), shots=1).file for _ in range(2)}) == 2


@pytest.fixture
def sample():
    return Path(shutil.copy(ROOT / "tests/samples/format-1.dfs", "x.dfs"))


def test_the_sample_of_format_1_opens_whole_and_goes_on(sample):
    """Never write this sample anew: it stands for the files that users hold."""
    result = dfs_pulses.analyze(sample)
    _, readings, estimate, std = recorded(sample)
    assert (result.shots, readings.shape, result.seed) == (300, (300, 4), 1)
    assert abs(result.estimate["dipole"] - estimate[-1, 0]) < std[-1, 0] / 3
    assert result.plan.experiment.calibration is not None
    assert len(dfs_pulses.to_xarray(sample)["shot"]) == 300
    assert dfs_pulses.resume(sample, shots=3000).std["dipole"] < result.std["dipole"] / 2


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 4", "format version 4 is newer"),
        ("PRAGMA application_id = 0", "not a campaign file"),
        ("DROP TABLE blocks", "damaged"),
        ("DELETE FROM meta WHERE key = 'plan'", "damaged: its config or its plan"),
        ("UPDATE meta SET value = '2' WHERE key = 'seed'", "damaged: its seed"),
        ("DELETE FROM blocks WHERE first_shot = 50", "block at shot 50.*--shots 50"),
        ("UPDATE blocks SET readings = setting WHERE first_shot = 100", "block at shot 100"),
    ],
)
def test_a_foreign_damaged_or_newer_file_is_named_and_left_alone(sample, statement, message):
    sql(sample, statement)
    before = sample.read_bytes()
    for call in dfs_pulses.analyze, dfs_pulses.resume, lambda f: dfs_pulses.export(f, "x.csv"):
        with pytest.raises(InputError, match=message):
            call(sample)
    assert sample.read_bytes() == before
    assert not list(Path().glob("*.csv"))


def test_the_shots_before_a_damaged_block_can_be_saved(sample):
    sql(sample, "UPDATE blocks SET crc = 0 WHERE first_shot = 150")
    assert len(dfs_pulses.export(sample, "x.csv", shots=150).read_text().splitlines()) == 151


@pytest.mark.parametrize("size", [0, 10, 5000, -5000])
def test_a_file_that_is_cut_short(sample, size):
    sample.write_bytes(sample.read_bytes()[:size])
    with pytest.raises(InputError, match=r"not a campaign file|damaged"):
        dfs_pulses.analyze(sample)


def test_odd_file_names():
    path = Path("run #1 50% &µ.dfs")
    dfs_pulses.run(example(), shots=5, out=path)
    assert "from 5 simulated shots" in cli("analyze", path).stdout


def test_an_open_cursor_stalls_neither_a_run_nor_its_resumption():
    readers = []

    def look(result, _):
        readers.append(sqlite3.connect("x.dfs"))
        readers.append(readers[-1].execute("SELECT value FROM meta"))
        readers[-1].fetchone()

    try:
        dfs_pulses.run(example(), shots=500, seed=1, out="x.dfs", progress=look)
        assert dfs_pulses.resume("x.dfs", shots=900, progress=look).shots == 900
    finally:
        for reader in reversed(readers):
            reader.close()
    shutil.copy("x.dfs", "copy.dfs")
    assert dfs_pulses.analyze("copy.dfs").shots == 900
    assert not list(Path().glob("*-wal"))


def test_resuming_format_1_migrates_it_and_keeps_every_block_as_it_was(sample, monkeypatch):
    old = "SELECT first_shot, shots, time, crc, setting, readings, estimate, std FROM blocks"
    before, times = sql(sample, old), dfs_pulses.to_xarray(sample)["time"].values
    monkeypatch.setattr("dfs_pulses.storage.database._CURSOR_SECONDS", 0)
    with closing(sqlite3.connect(sample)) as notebook:
        cursor = notebook.execute(old)
        cursor.fetchone()
        with pytest.raises(InputError, match="cursor in a notebook"):
            dfs_pulses.resume(sample, shots=400)
        cursor.close()
    result = dfs_pulses.resume(sample, shots=400)
    assert sql(sample, "PRAGMA user_version") == [(3,)]
    assert sql(sample, old)[: len(before)] == before
    after = dfs_pulses.to_xarray(sample)["time"].values
    assert np.array_equal(after[:300], times)
    assert after == pytest.approx(np.arange(400) * result.plan.shot_duration)


@pytest.mark.parametrize("step", [1, 2])
def test_a_migration_that_breaks_off_leaves_the_old_format(sample, monkeypatch, step):
    with monkeypatch.context() as patch:
        patch.setitem(migrations.TABLES, step, (*migrations.TABLES[step], "no statement"))
        with pytest.raises(InputError):
            dfs_pulses.resume(sample, shots=400)
    assert sql(sample, "PRAGMA user_version") == [(1,)]
    assert dfs_pulses.resume(sample, shots=400).shots == 400


def test_the_sample_of_format_2_opens_whole_and_goes_on():
    """Never write this sample anew. It has a wandering signal, checks and a shared detector."""
    sample = shutil.copy(ROOT / "tests/samples/format-2.dfs", "x.dfs")
    result, data = dfs_pulses.analyze(sample), dfs_pulses.to_xarray(sample)
    assert result.shots == len(data["true_gradient"]) == 300
    for name in result.plan.signals:
        assert abs(result.estimate[name] - data[f"est_{name}"].values[-1]) < result.std[name] / 3
    assert_recovers(dfs_pulses.resume(sample, shots=1000), sigmas=4)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="such names exist only there")
def test_a_name_that_the_locale_cannot_spell():
    name = os.fsdecode(b"caf\xe9.toml")
    config = dfs_pulses.init(out=name)
    cli("calibrate", config, "--shots", 16)
    assert "from 60 simulated shots" in cli("run", config, "--shots", 60).stdout
    (file,) = Path().glob("*.dfs")
    assert "Campaign caf" in dfs_pulses.report(file).read_text("utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    script = (
        "import dfs_pulses as d, dfs_pulses.cli\n"
        "try: d.cli.main()\n"
        "except SystemExit: d.run(d.init(), out='\\xb5.dfs')"
    )
    arguments = ["run", config, "--shots", "60", "--out", "µ.dfs"]
    done = subprocess.run([COMMAND[0], "-c", script, *arguments], env=plain, capture_output=True)
    assert b"from 60 simulated shots" in done.stdout
    assert b"InputError: '\\xb5.dfs': this locale's encoding" in done.stderr


def test_an_hdawg_campaign_of_format_1_keeps_its_output_level():
    sample = shutil.copy(ROOT / "tests/samples/hdawg.dfs", "x.dfs")
    with emulate(dfs_pulses.analyze(sample).plan.config) as bench:
        assert_recovers(dfs_pulses.resume(sample, shots=1000, drivers=bench.drivers), sigmas=4)
    awg = dfs_pulses.analyze(sample).plan.config.instruments[0]
    assert (awg.options["amplitude"], awg.options["load"]) == ("0.5 V", "open")


def test_a_reader_without_the_right_to_write_leaves_no_log_behind(monkeypatch):
    dfs_pulses.run(example(), shots=100, out="x.dfs")
    monkeypatch.setattr("os.access", lambda *_: False)
    with reading(Path("x.dfs")) as campaign:
        assert sum(len(block.time) for block in campaign.blocks()) == 100
        assert not list(Path().glob("x.dfs-*"))


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_a_migrated_file_has_the_tables_of_a_new_one(name):
    shutil.copy(ROOT / f"tests/samples/{name}.dfs", "old.dfs")
    before = sql("old.dfs", "SELECT * FROM blocks")
    dfs_pulses.resume("old.dfs", shots=301)
    dfs_pulses.run(example(), shots=1, out="new.dfs")
    for query in "PRAGMA user_version", "PRAGMA table_info(blocks)", "SELECT key FROM meta":
        assert sorted(sql("old.dfs", query)) == sorted(sql("new.dfs", query))
    after = sql("old.dfs", "SELECT * FROM blocks")
    assert [row[: len(before[0])] for row in after[:-1]] == before


def test_an_entry_of_meta_is_replaced_with_its_checksum(sample):
    with reading(sample) as file:
        file.begin_writing()
        notes = [*file.experiment.record.notes, "a later note"]
        file.replace_meta("plan", file.meta["plan"] | {"notes": notes})
        assert file.experiment.record.notes[-1] == "a later note"
    assert "a later note" in dfs_pulses.analyze(sample).warnings


def test_the_sample_of_format_3_opens_whole_and_goes_on():
    """Never write this sample anew. A script told it dates and marked every 40th shot."""
    sample = shutil.copy(ROOT / "tests/samples/format-3.dfs", "x.dfs")
    result, data = dfs_pulses.analyze(sample), dfs_pulses.to_xarray(sample)
    assert result.estimate == pytest.approx({"gradient": 0.2052, "curvature": -0.1074}, abs=0.008)
    assert [(x.first, x.last, x.why) for x in result.exclusions] == [(200, 249, "ion 2 was dark")]
    assert set(np.flatnonzero(data["valid"] == 0)) == {*range(7, 400, 40), *range(200, 250)}
    noon = datetime(2026, 3, 24, 12, tzinfo=UTC).timestamp()
    assert data["utc"].values - noon == pytest.approx(0.02 * np.arange(400), abs=1e-6)
    with dfs_pulses.start(example(), out=sample, shots=410) as campaign:
        campaign.tell(np.full((len(campaign.ask()), 4), 30))
    assert (campaign.result().shots, campaign.result().invalid_shots) == (410, 58)

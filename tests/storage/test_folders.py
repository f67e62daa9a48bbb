"""Campaigns on network drives and in synced folders."""

import shutil
import sys
from pathlib import Path

import pytest

import dfs_pulses
from dfs_pulses.storage import folders
from support import example

LINUX = """\
/dev/sda1 / ext4 rw,relatime 0 0
nas:/export /mnt/lab\\040data nfs4 rw,vers=4.2 0 0
/dev/sdb1 /mnt/lab\\040data/local xfs rw 0 0
//nas/ions /mnt/ions cifs rw 0 0
"""
MAC = """\
/dev/disk3s1s1 on / (apfs, sealed, local, read-only, journaled)
//lab@nas/data on /mnt/lab data (smbfs, nodev, nosuid, mounted by lab)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no table of mounts")
@pytest.mark.parametrize(
    ("table", "path", "place"),
    [
        (LINUX, "/mnt/lab data/a/x.dfs", "a network drive"),
        (LINUX, "/mnt/ions/x.dfs", "a network drive"),
        (LINUX, "/mnt/lab data/local/x.dfs", None),
        (LINUX, "/mnt/ions2/x.dfs", None),
        (MAC, "/mnt/lab data/x.dfs", "a network drive"),
        (MAC, "/mnt/x.dfs", None),
        (MAC, "/mnt/OneDrive - University/ions/x.dfs", "a synced folder"),
    ],
)
def test_a_shared_place_is_recognised(monkeypatch, table, path, place):
    monkeypatch.setattr(folders, "mount_table", lambda: table)
    assert folders.sharing(Path(path)) == place


def has_log(path):
    """Byte 18 of SQLite's header is 2 in WAL mode, and 1 with a rollback journal."""
    return Path(path).read_bytes()[18] == 2


def test_a_synced_folder_gets_no_log_and_a_warning(monkeypatch):
    monkeypatch.setattr(folders, "mount_table", lambda: LINUX)
    Path("data/.stfolder").mkdir(parents=True)
    local = dfs_pulses.run(example(), shots=60, seed=1, out="x.dfs")
    shutil.copy("x.dfs", "data/moved.dfs")
    results = (
        dfs_pulses.run(example(), shots=100, seed=1, out="data/new.dfs"),
        dfs_pulses.resume("data/moved.dfs", shots=100),
    )
    assert has_log("x.dfs")
    assert not any("synced folder" in text for text in local.warnings)
    assert results[0].estimate == results[1].estimate
    for result in results:
        assert not has_log(result.file)
        assert any("synced folder" in text for text in result.warnings)

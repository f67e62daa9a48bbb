"""Whether a folder is shared with other computers, where SQLite's write-ahead log is unsafe.

The log needs memory that all its users share (https://sqlite.org/wal.html), which a network drive
does not give. A syncing program copies the log and the file at different moments.
"""

import ctypes
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_NETWORK_SYSTEMS = re.compile(
    r"nfs\d?|cifs|smb\w*|afpfs|afs|9p|ceph|lustre|gpfs|beegfs|glusterfs|davfs|webdav|vboxsf|drvfs"
    r"|fuse\.(sshfs|rclone|gvfsd-fuse|glusterfs|s3fs|vmhgfs-fuse)"
)
_SYNCED_NAMES = re.compile(
    r"(Dropbox|OneDrive|Google ?Drive|My Drive|Nextcloud|ownCloud|Seafile|iCloud ?Drive|Box Sync"
    r"|Mobile Documents|CloudStorage)( [-(].*)?",
    re.IGNORECASE,
)
_SYNC_MARKS = ".dropbox.cache", ".stfolder", ".owncloudsync.log", ".nextcloudsync.log"
_DRIVE_REMOTE = 4  # of Windows' GetDriveType


def sharing(path: Path) -> str | None:
    """What kind of shared place holds this file, as far as can be told."""
    path = path.resolve()
    for folder in path.parents:
        with suppress(OSError):
            if _SYNCED_NAMES.fullmatch(folder.name) or any(
                (folder / mark).exists() for mark in _SYNC_MARKS
            ):
                return "a synced folder"
    return "a network drive" if _on_network(path) else None


def _on_network(path: Path) -> bool:
    if sys.platform == "win32":
        return bool(ctypes.windll.kernel32.GetDriveTypeW(path.anchor) == _DRIVE_REMOTE)
    systems = file_systems(mount_table())
    nearest = next((systems[folder] for folder in path.parents if folder in systems), "")
    return _NETWORK_SYSTEMS.fullmatch(nearest) is not None


def mount_table() -> str:
    """As Linux lists it, or else as macOS does."""
    with suppress(OSError):
        return Path("/proc/self/mounts").read_text("utf-8", "surrogateescape")
    with suppress(OSError, subprocess.SubprocessError):
        done = subprocess.run(["/sbin/mount"], capture_output=True, timeout=5)
        return done.stdout.decode(errors="surrogateescape")
    return ""


def file_systems(table: str) -> dict[Path, str]:
    """The type of each mounted folder. A later mount hides an earlier one in the same place."""
    found = re.findall(r"^\S+ (/\S*) (\S+) ", table, re.MULTILINE)
    found += re.findall(r" on (/.*) \((\w+)", table)
    return {Path(folder.replace("\\040", " ")): system for folder, system in found}

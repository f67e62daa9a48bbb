"""Time and peak memory of each command at 1e6 and at 1e7 shots. Needs Linux and 3 GB of disk.

python benchmarks/long_campaign.py
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMANDS = {
    "run": "run ion-chain.toml --shots {shots} --seed 1 --out {shots}.dfs",
    "resume, for one more shot": "resume {shots}.dfs --shots {more}",
    "export to CSV": "export {shots}.dfs --out x.csv",
    "export to netCDF": "export {shots}.dfs --out x.nc",
    "report": "report {shots}.dfs --out x.html",
}


def measure(arguments):
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    command = [sys.executable, "-m", "dfs_pulses", *arguments.split()]
    with subprocess.Popen(command, stdout=quiet, stderr=quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main():
    measure("init")
    print(
        "| Command | 1e6 shots | 1e7 shots | Time ratio | Memory ratio |"
        + "\n"
        + "| --- " * 5
        + "|"
    )
    for name, arguments in COMMANDS.items():
        (t6, m6), (t7, m7) = (
            measure(arguments.format(shots=n, more=n + 1)) for n in (10**6, 10**7)
        )
        print(
            f"| {name} | {t6:.1f} s, {m6:.0f} MB | {t7:.1f} s, {m7:.0f} MB "
            f"| {t7 / t6:.1f} | {m7 / m6:.2f} |",
            flush=True,
        )
    print(f"\n{Path('10000000.dfs').stat().st_size / 1e7:.1f} bytes a shot")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()

"""Kill one campaign at random moments, resume it each time, and compare it with an unbroken one.

python benchmarks/kills.py [KILLS]
"""

import contextlib
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray

import dfs_pulses


def main():
    kills, chance = int(sys.argv[1]) if len(sys.argv) > 1 else 50, random.Random(1)
    config, file = dfs_pulses.init(), Path("killed.dfs")
    config.write_text(config.read_text() + "[run]\nblock_shots = 250\n")  # many commits to cut off
    dfs_pulses.run(config, shots=1, seed=1, out=file)
    shots, logs = 1, 0
    for _ in range(kills):
        changed = file.stat().st_mtime_ns
        command = [sys.executable, "-m", "dfs_pulses", "resume", file, "--shots", "100000000"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while file.stat().st_mtime_ns == changed:
                assert process.poll() is None
                time.sleep(0.001)
            time.sleep(chance.uniform(0, 0.6))
            process.kill()
        logs += Path(f"{file}-wal").exists()
        before, shots = shots, dfs_pulses.analyze(file).shots
        assert shots >= before
    dfs_pulses.run(config, shots=shots, seed=1, out="whole.dfs")
    xarray.testing.assert_equal(dfs_pulses.to_xarray(file), dfs_pulses.to_xarray("whole.dfs"))
    print(f"{kills} kills, {logs} with the log open: all {shots:,} shots equal an unbroken run's")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()

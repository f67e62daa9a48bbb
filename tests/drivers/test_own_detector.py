"""The detector of docs/drivers.md, as it stands there, found through a real entry point."""

import json
import re
import sys
import tomllib

import numpy as np

import dfs_pulses
from dfs_drivers.emulators import emulate
from dfs_drivers.emulators.base import listen
from support import ROOT, example


def test_the_documented_camera_runs_a_campaign(tmp_path, monkeypatch):
    page = (ROOT / "docs/drivers.md").read_text("utf-8")
    code, project = (re.search(f"```{x}\n(.*?)```", page, re.DOTALL)[1] for x in ("python", "toml"))
    ((group, points),) = tomllib.loads(project)["project"]["entry-points"].items()
    (tmp_path / "lab_camera.py").write_text(code)
    (info := tmp_path / "lab_camera-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab-camera\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\ncamera = {points['camera']}\n")
    monkeypatch.syspath_prepend(tmp_path)

    frames, lost = [], [1]

    def expose(outcomes):
        exposures = np.column_stack([outcomes[f"q{n}"] for n in (3, 2, 1, 0)]).tolist()
        frames.extend(exposures[lost.pop() if lost else 0 :])

    def talk(connection):
        command = connection.recv(99).decode().strip()
        if command == "ARM":
            frames.clear()
        reply = {"NAME": "camera 1", "READ": json.dumps(frames)}.get(command, "OK")
        connection.sendall(reply.encode() + b"\n")

    config = example("ion-hdawg")
    with listen("127.0.0.1", 0, talk) as port:
        camera = {"name": "camera", "driver": "camera", "host": "127.0.0.1", "port": port}
        config["instrument"][1] = camera | {"wiring": {f"q{n}": 3 - n for n in range(4)}}
        with emulate(config, listener=expose) as bench:
            result = dfs_pulses.run(
                config, shots=1000, seed=1, out=tmp_path / "x.dfs", drivers=bench.drivers
            )
    del sys.modules["lab_camera"]
    assert abs(result.estimate["gradient"] - 0.2) < 4.5 * result.std["gradient"] < 0.15
    assert len(result.incidents) == 1  # the lost first exposure

"""Writes what the second release does into tests/release and tests/samples/second.

The records stand for the programs and files that users hold, so they are never written anew with
later code. This script shows how they were made, and serves for adding a case or a release:

    git worktree add ../second-release 66c5fb3
    PYTHONPATH=../second-release:../second-release/drivers python tests/release/record.py

Those of the first release, cb312d7, were made in the same way by this script as 66c5fb3 has it.
"""

import contextlib
import importlib
import json
import shutil
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import surface

import dfs_pulses

HERE = Path(__file__).resolve().parent
SAMPLES = HERE.parent / "samples" / "second"
RELEASE = Path(dfs_pulses.__file__).parents[1]
DRIVERS = {
    "artiq": "artiq.devices",
    "hdawg": "zurich.driver",
    "keysight-53230a": "keysight.driver",
    "pulse-streamer": "swabian.pulse_streamer",
    "tektronix-awg": "tektronix.driver",
    "time-tagger": "swabian.time_tagger",
}
# Each key that the first release lacks, but for `chop`, which a sample has.
NEW_KEYS = """
array = { unit = "um", positions = [-7, -2, 2, 7], position_std = "50 nm" }
sensing = { time = "2 ms", check_share = 0.1, frequency = "2 kHz" }

[[signal]]
name = "curvature"
profile = "x**2"
unit = "pT/um^2"
range = "5 pT/um^2"
wander = "1 pT/um^2"
correlation_time = "2 h"

[[noise]]
name = "uniform"
profile = "1"
unit = "nT"
mean = "3 nT"
hum = { "50 Hz" = "1 nT", "150 Hz" = "0.3 nT" }

[platform]
preset = "ca40"
dephasing_time = "20 ms"
contrast = 0.8
sensitivity_std = 0.002
detuning_std = "0.1 Hz"
detectors = [[0, 1], [2, 3]]

[simulation]
positions = [-7.1, -2, 2, 7.05]
detunings = ["0.1 Hz", "0 Hz", "-0.2 Hz", "0 Hz"]
noise_mean = { uniform = "2 nT" }
wander = { curvature = "2 pT/um^2" }
drift = { curvature = "0.001 pT/(um^2*s)" }
field = [{ name = "cubic", profile = "(x / 7)**3", unit = "pT", amplitude = "40 pT" }]
"""


def example(name, **changes):
    tables = tomllib.loads((RELEASE / "configs" / f"{name}.toml").read_text("utf-8"))
    return tables | {key: tables.get(key, {}) | change for key, change in changes.items()}


def cases():
    """`held` shots are in the sample, and a test goes on to `shots`."""
    offset = example("ion-chain", simulation={"phase_offset": "2.9 rad"})
    scan = {
        "signal": [{"name": "d", "values": [-0.5, 0.5], "unit": "pT", "range": "130 pT"}],
        "noise": [{"name": "uniform", "values": [1, 1]}],
        "sensing": {"time": "100 ms", "chop": True},
        "platform": {"preset": "ca40", "coherence_time": "8 s", "readout": "bits"},
    }
    bright = example("nv-lock-in", platform={"counts_0": 89, "counts_1": 30})
    return {
        "chop-and-checks": {"config": example("ion-real-lab"), "held": 1130, "shots": 1500},
        "tracking": {"config": example("ion-tracking"), "held": 1010, "shots": 1300},
        "lock-in": {"config": bright, "held": 800, "shots": 1200},
        "calibrated": {"config": offset, "held": 430, "shots": 700, "calibrated": True},
        "artiq": {"config": example("ion-artiq"), "held": 330, "shots": 500},
        "script": {"config": example("ion-chain"), "held": 470, "shots": 800, "player": "script"},
        "import": {"config": scan, "held": 600, "player": "import"},
    }


def by_rack(sample):
    calibration = sample.get("calibrated", False) and SAMPLES / "calibration.json"
    if calibration:
        dfs_pulses.calibrate(sample["config"], shots=400, seed=2, out=calibration)
    with surface.player(sample) as bench:
        options = {"seed": sample["seed"], "calibration": calibration, "drivers": bench.drivers}
        dfs_pulses.run(sample["config"], shots=sample["held"], out="held", **options)


def by_script(sample):
    """The readings are a dry run's. The script takes 20 ms a shot, and pauses for a minute."""
    options = {"shots": sample["held"], "seed": sample["seed"]}
    readings = surface.column(dfs_pulses.run(sample["config"], **options).file, "readings")
    times, block = 0.02 * np.arange(len(readings)), slice(0)
    times[200:] += 60
    with dfs_pulses.start(sample["config"], out="held", **options) as campaign:
        while (order := campaign.ask()) is not None:
            block = slice(block.stop, block.stop + len(order))
            campaign.tell(readings[block], times[block])


def by_import(sample):
    """A scan with the apparatus' phase 0.3 rad, to which the source adds 0.9 rad."""
    generator, shot = np.random.default_rng(sample["seed"]), np.arange(sample["held"])
    source, phase = shot % 2, shot // 2 % 6 * np.pi / 6
    odd = generator.random(len(shot)) > (1 + 0.9 * np.cos(2 * phase + 0.3 + 0.9 * source)) / 2
    first = generator.integers(2, size=len(shot))
    table = np.column_stack([0.25 * shot, source, phase, first, first ^ odd])
    np.savetxt("scan.txt", table, header="time source phase q0 q1")
    dfs_pulses.import_shots(sample["config"], "scan.txt", out="held")


def record_sample(name, sample):
    {"rack": by_rack, "script": by_script, "import": by_import}[sample.get("player", "rack")](
        sample
    )
    result = dfs_pulses.analyze("held")
    assert result.reliable, result
    shutil.copy("held", SAMPLES / f"{name}.dfs")
    plan, analysis = result.plan.to_dict(), result.to_dict()
    table = dfs_pulses.export("held", "held.csv").read_text("utf-8").splitlines()
    return sample | {
        "seed": result.seed,
        "plan": {k: plan[k] for k in ("vertices", "rates", "flip_times", "sensing_times")},
        "analysis": {key: analysis[key] for key in ("estimate", "std", "failed_heralds")},
        "export": [table[0], *table[1::97]],
    }


def record_surface():
    new_keys = {"config": tomllib.loads(NEW_KEYS)}
    new_keys["resolved"] = dfs_pulses.load_config(new_keys["config"]).model_dump(mode="json")
    options = {
        name: list(importlib.import_module(f"dfs_drivers.{module}").Options.model_fields)
        for name, module in DRIVERS.items()
    }
    commands = sorted({line.split()[0] for line in surface.COMMAND_LINES})
    configs = {path.stem: example(path.stem) for path in sorted(RELEASE.glob("configs/*.toml"))}
    return {
        "names": surface.names(),
        "flags": {name: surface.flags(name) for name in ["", *commands]},
        "json": surface.json_keys(),
        "compiled": sorted(path.name for path in Path("compiled").iterdir()),
        "driver_keys": options,
        "every_key": new_keys,
        "settings": {
            name: {"config": config} | surface.settings(dfs_pulses.plan(config))
            for name, config in configs.items()
        },
    }


def write(path, data):
    """JSON with a line for each entry of the first two levels."""

    def lines(value, depth):
        if not isinstance(value, dict) or not value or depth == 2:
            return json.dumps(value, separators=(",", ":"))
        rows = (
            f"{' ' * (depth + 1)}{json.dumps(k)}: {lines(v, depth + 1)}" for k, v in value.items()
        )
        return "{\n" + ",\n".join(rows) + "\n" + " " * depth + "}"

    path.write_text(lines(data, 0) + "\n", encoding="utf-8")


@contextlib.contextmanager
def empty_folder():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


if __name__ == "__main__":
    assert HERE.parents[1] != RELEASE, "put the second release on PYTHONPATH"
    if not (HERE / "second-release.json").exists():
        with empty_folder():
            write(HERE / "second-release.json", record_surface())
    for seed, (name, case) in enumerate(cases().items(), start=1):
        if not (SAMPLES / f"{name}.json").exists():
            with empty_folder():
                write(SAMPLES / f"{name}.json", record_sample(name, case | {"seed": seed}))

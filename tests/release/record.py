"""Writes what the first release does into tests/release and tests/samples.

The records stand for the programs and files that users hold, so they are never written anew with
later code. This script shows how they were made, and serves for adding a case:

    git worktree add ../first-release cb312d7
    PYTHONPATH=../first-release:../first-release/drivers python tests/release/record.py
"""

import contextlib
import importlib
import json
import shutil
import tempfile
import tomllib
from pathlib import Path

import surface

import dfs_pulses

HERE = Path(__file__).resolve().parent
SAMPLES = HERE.parent / "samples"
RELEASE = Path(dfs_pulses.__file__).parents[1]
DRIVERS = {
    "hdawg": "hdawg",
    "keysight-53230a": "keysight",
    "pulse-streamer": "pulse_streamer",
    "tektronix-awg": "tektronix",
    "time-tagger": "time_tagger",
}
EVERY_KEY = """
array = { unit = "um", file = "sensors.csv" }
signal = [
    { name = "source", profile = "100 * point_source(0, 0, 10)", unit = "nT", range = "20 mG" },
    { name = "tilt", values = [-1, 0, 0.4, 1.2], unit = "Hz", range = "30 rad/s" },
]
noise = [{ name = "uniform", profile = "1", std = "10 nT", correlation_time = "1 s" }]
objective = { weights = [[1, 0.1], [0.1, 2]] }
sensing = { time = "2 ms", cycles = 2 }
run = { shots = 20000, block_shots = 70, retries = 5, timeout = "1 min" }

[simulation]
truth = { source = "30 nT" }
noise_std = { uniform = "5 nT" }
correlation_time = { uniform = "2 s" }
hum = { uniform = "1 nT" }
hum_frequency = "60 Hz"
phase_offset = "10 deg"
platform = { gate_error = 0.05 }

[platform]
preset = "ca40"
species = "ion"
sensitivity = ["28 GHz/T", "2.8 MHz/G", "14 GHz/T", "28 GHz/T"]
grid = "20 ns"
cooling_time = "3 ms"
pump_time = "30 us"
settle_time = "4 us"
preparation = "heralded"
gate_time = "80 us"
gate_error = 0.02
global_pi_time = "6 us"
dipolar_coupling = "4 kHz"
herald_probability = 0.7
pi_time = ["4 us", "4.2 us", "4.4 us", "3.8 us"]
pulse_error = 0.005
pulse_shape = "hann"
drive = "iq"
intermediate_frequency = "1 MHz"
simultaneous = false
delays = { q1 = "40 ns" }
coherence_time = "0.8 s"
detection_time = "0.5 ms"
readout = "counts"
counts_0 = 25
counts_1 = 0.5
readout_error_0 = 0.002
readout_error_1 = 0.003

[platform.stages.flip]
template = "composite.json"
parameters = { level = 1.0 }
sensing_time = "0 us"
phase = "0 rad"
"""


def example(name, **changes):
    tables = tomllib.loads((RELEASE / "configs" / f"{name}.toml").read_text("utf-8"))
    return tables | {key: tables.get(key, {}) | change for key, change in changes.items()}


def composite_flip():
    from qupulse.pulses import ConstantPT, SequencePT
    from qupulse.serialization import DictBackend, PulseStorage

    x, y = ConstantPT(4000, {"i": "level", "q": 0}), ConstantPT(2000, {"i": 0, "q": "level"})
    backend = DictBackend()
    PulseStorage(backend)["composite"] = SequencePT(y, x, y, identifier="composite")
    return {"composite.json": json.dumps(json.loads(backend["composite"]))}


def cases():
    """`held` shots are in the sample, of the `shots` of the unbroken run.

    Rounds end at 50, 100, 150, 200, 300, 400, 500, 600 and 800 shots.
    """
    ladder = example("yb-moving-noise")
    for noise in ladder["noise"]:
        del noise["correlation_time"]
    stage = {"stages": {"flip": {"template": "composite.json", "parameters": {"level": 1.0}}}}
    offset = example(
        "ion-chain", simulation={"phase_offset": "0.4 rad", "hum": {"uniform": "2 nT"}}
    )
    return {
        "calibrated": {"config": offset, "held": 330, "shots": 700, "calibrated": True},
        "heralded": {"config": example("nv-cryo"), "held": 300, "shots": 700},
        "ladder": {"config": ladder, "held": 437, "shots": 900},
        "natural-units": {"config": example("paper-square"), "held": 120, "shots": 400},
        "dipolar": {"config": example("nv-room"), "held": 200, "shots": 400},
        "own-stage": {
            "config": example("ion-chain", platform=stage),
            "files": composite_flip(),
            "held": 170,
            "shots": 300,
        },
        "instruments": {"config": example("nv-pulsestreamer"), "held": 130, "shots": 300},
        "two-nodes": {"config": example("two-nodes"), "held": 100, "shots": 200},
    }


def outcome(result):
    return {key: result.to_dict()[key] for key in ("estimate", "std", "failed_heralds")}


def record_sample(name, sample):
    surface.unpack(sample)
    options = {"seed": sample["seed"], "calibration": False}
    if sample.get("calibrated"):
        options["calibration"] = SAMPLES / "calibration-1.json"
        dfs_pulses.calibrate(sample["config"], shots=400, seed=2, out=options["calibration"])
    results = {}
    for key in "held", "shots":
        with surface.player(sample) as bench:
            results[key] = dfs_pulses.run(
                sample["config"], shots=sample[key], out=key, drivers=bench.drivers, **options
            )
    shutil.copy("held", SAMPLES / f"{name}.dfs")
    plan = results["held"].plan.to_dict()
    table = dfs_pulses.export("held", "held.csv").read_text("utf-8").splitlines()
    return sample | {
        "plan": {k: plan[k] for k in ("vertices", "rates", "flip_times", "sensing_times")},
        "analysis": outcome(dfs_pulses.analyze("held")),
        "export": [table[0], *table[1::29]],
        "unbroken": outcome(results["shots"]),
        "setting": surface.column("shots", "setting").tolist(),
        "readings": surface.column("shots", "readings").tolist(),
    }


def record_surface():
    files = composite_flip() | {"sensors.csv": "x (mm);Y\n-0,005;0\n0;1\n0,002;0\n0,0061;3\n"}
    every_key = {"config": tomllib.loads(EVERY_KEY), "files": files}
    surface.unpack(every_key)
    every_key["resolved"] = dfs_pulses.load_config(every_key["config"]).model_dump(mode="json")
    options = {
        name: list(importlib.import_module(f"dfs_drivers.{module}").Options.model_fields)
        for name, module in DRIVERS.items()
    }
    commands = sorted({line.split()[0] for line in surface.COMMAND_LINES})
    return {
        "names": surface.names(),
        "flags": {name: surface.flags(name) for name in ["", *commands]},
        "json": surface.json_keys(),
        "compiled": sorted(path.name for path in Path("compiled").iterdir()),
        "driver_keys": options,
        "every_key": every_key,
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
    assert HERE.parents[1] != RELEASE, "put the first release on PYTHONPATH"
    if not (HERE / "first-release.json").exists():
        with empty_folder():
            write(HERE / "first-release.json", record_surface())
    for seed, (name, case) in enumerate(cases().items(), start=1):
        if not (SAMPLES / f"{name}.json").exists():
            with empty_folder():
                write(SAMPLES / f"{name}.json", record_sample(name, case | {"seed": seed}))

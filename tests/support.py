"""Configs and small tools that several test files share."""

import json
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from dfs_drivers.common.traces import render
from dfs_drivers.simulated import SimulatedLab
from dfs_pulses import load_config, study, to_xarray
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import sequencer_for
from dfs_pulses.storage import campaign_file as store

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "dfs_pulses"]
PERFECT = {"pulse_error": 0.0, "gate_error": 0.0, "coherence_time": "1e6 s"}
PLACES = [3.3216, 10.0266, 16.9317, 24.2281, 32.2535, 41.8585]  # µm, of half of twelve ions


def example(name="ion-chain", **changes):
    """An example's tables, with keys of some tables replaced."""
    tables = tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text("utf-8"))
    for key, change in changes.items():
        tables[key] = tables.get(key, {}) | change if isinstance(change, dict) else change
    return tables


def chain(n, preset, time, field, **platform):
    """One signal of uneven shape whose true amplitude is `field`."""
    return {
        "signal": [{"name": "a", "unit": "nT", "values": np.cos(1 + 2 * np.arange(n)).tolist()}],
        "sensing": {"time": time},
        "platform": {"preset": preset, **platform},
        "simulation": {"truth": {"a": field}},
    }


class Bench:
    """The sequencer and the simulated lab of a config, for playing any k."""

    def __init__(self, tables):
        self.config = load_config(tables)
        grid = round(self.config.platform.grid * 1e9)
        self.sequencer = sequencer_for(self.config, grid, grid)
        self.templates = Templates(self.sequencer.controls)
        self.lab = SimulatedLab(self.config)

    def run(self, k, cycles=1):
        return self.sequencer.run(np.array(k, dtype=float), self.config.sensing_time, cycles)

    def program(self, run, theta=0.0):
        return self.templates.program(self.sequencer.schedule(run, theta))

    def load(self, program):
        return self.lab.add(render(program, self.lab.channels))

    def phasor(self, run, shots=1):
        """C exp(iφ), from the exact mean parities at four analysis phases."""
        signs = [(-1) ** index.bit_count() for index in range(2**self.config.qubits)]
        places = [self.load(self.program(run, quarter * np.pi / 2)) for quarter in range(4)]
        means = [signs @ self.lab.probabilities(place, shots) for place in places]
        return np.fft.fft(means)[1] / 2

    def phase(self, k):
        return self.lab.truth @ self.config.signal_coupling @ k * self.config.sensing_time


def assert_recovers(result, sigmas=3.5):
    """Within the total error, of the true amplitudes at the last shot."""
    config = result.plan.config
    truths = config.simulation.truth
    if config.simulation.signals_move:
        data = to_xarray(result.file)
        truths = [data[f"true_{name}"].values[-1] for name in config.names]
    for name, truth in zip(config.names, truths, strict=True):
        total = np.hypot(result.std[name], result.systematic[name])
        assert abs(result.estimate[name] - truth) < sigmas * total, result
    assert not result.ambiguous


def studied(tables, campaigns, shots, **options):
    """A study in this process, which is quicker than starting others for so little."""
    with ThreadPoolExecutor(1) as executor:
        return study(tables, campaigns=campaigns, shots=shots, executor=executor, **options)


def eight_ions(**changes):
    """A curvature under uniform and gradient noise, which leaves five spare dimensions."""
    tables = {
        "array": {"unit": "um", "positions": [-25, -17, -10, -3, 3, 10, 17, 25]},
        "signal": [{"name": "c", "profile": "(x / 25)**2", "unit": "pT", "range": "200 pT"}],
        "noise": [
            {"name": "uniform", "profile": "1", "std": "5 nT"},
            {"name": "gradient", "profile": "x / 25", "std": "1 nT"},
        ],
        "sensing": {"time": "20 ms"},
        "platform": {"preset": "ca40"},
        "simulation": {"truth": {"c": "120 pT"}},
    }
    return tables | {key: tables.get(key, {}) | change for key, change in changes.items()}


def twelve_ions(**platform):
    """A cubic term under uniform and gradient noise, in a harmonic trap."""
    return {
        "array": {"unit": "um", "positions": [-x for x in reversed(PLACES)] + PLACES},
        "signal": [{"name": "cubic", "profile": "(x/40)**3", "unit": "pT", "range": "250 pT"}],
        "noise": [
            {"name": "uniform", "profile": "1", "std": "10 nT"},
            {"name": "gradient", "profile": "x/40", "std": "2 nT"},
        ],
        "sensing": {"time": "20 ms"},
        "platform": {"preset": "ca40", "gate_time": "200 us", **platform},
    }


def three_ions(**platform):
    """After Bate et al., arXiv:2501.08940, with noise so strong that it acts during the gate."""
    sensitivity = ["33.6 GHz/T", "67.2 GHz/T", "33.6 GHz/T"]
    return {
        "array": {"unit": "um", "positions": [-4.9, 0, 4.9]},
        "signal": [{"name": "quadratic", "profile": "x**2 / 2", "unit": "pT", "range": "16 pT"}],
        "noise": [
            {"name": "constant", "profile": "1", "std": "100 nT"},
            {"name": "gradient", "profile": "x", "std": "1 nT"},
        ],
        "sensing": {"time": "80 ms"},
        "platform": {"preset": "ca40", "sensitivity": sensitivity, **platform},
        "simulation": {"truth": {"quadratic": "7.6 pT"}},
    }


def ion_pair(signal=None, **changes):
    """The field between two ions, for which one fringe is 357 pT."""
    tables = {
        "signal": [
            {"name": "d", "values": [-0.5, 0.5], "unit": "pT", "range": "2 nT"} | (signal or {})
        ],
        "noise": [{"name": "uniform", "values": [1, 1], "std": "1 nT"}],
        "sensing": {"time": "100 ms"},
        "platform": {"preset": "ca40", "coherence_time": "8 s"},
        "simulation": {"truth": {"d": "700 pT"}},
    }
    return tables | {key: tables.get(key, {}) | change for key, change in changes.items()}


def cli(*arguments, status=0):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8")
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def cli_json(*arguments):
    return json.loads(cli(*arguments, "--json").stdout)


def recorded(path):
    """A campaign file's settings, readings, estimates and errors, each with a row a shot."""
    with store.reading(Path(path)) as campaign:
        blocks = list(campaign.blocks())
    names = "setting", "readings", "estimate", "std"
    return [np.concatenate([getattr(block, name) for block in blocks]) for name in names]


def tamper(monkeypatch, change):
    """Let change(lab, first_shot, readings) alter each block that the simulated lab has played."""
    play = SimulatedLab.play

    def tampered(lab, order, first_shot, seed, times=None):
        readings = play(lab, order, first_shot, seed, times)
        change(lab, first_shot, readings)
        return readings

    monkeypatch.setattr(SimulatedLab, "play", tampered)

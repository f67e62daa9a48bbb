"""Several GHZ groups in one shot, through each AWG's driver and its emulator."""

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.emulators import emulate
from dfs_pulses import InputError
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import sequencer_for
from drivers.artiq.lab import tone
from drivers.rig import TABLES
from support import assert_recovers

PAIRS = [[0, 3], [1, 2]]
PLACES = np.array([-7.0, -2.0, 2.0, 7.0])
# Each run's k and groups. The second has an odd group, and a qubit that sits out.
RUNS = [([-1, -1, 1, 1], PAIRS), ([-1, 0, 0.5, 0.5], [[0, 2, 3]])]
TRUTH, WINDOW, SENSITIVITY = 0.25, 3e-3, 2 * np.pi * 28  # nT/um, s, rad/s for 1 nT
THETAS = np.arange(4) * np.pi / 2


def on_tektronix(channels):
    drives = [name for name in channels if name[0] == "q"]
    markers = (f"ch{n // 4 + 1}.m{n % 4 + 1}" for n in range(32))
    wiring = {x: f"ch{drives.index(x) + 1}" if x in drives else next(markers) for x in channels}
    return [TABLES["awg5204"] | {"model": "AWG5208", "amplitude": "0.25 V", "wiring": wiring}]


def on_hdawg(channels):
    waves, marks = (iter([f"{kind}{n + 1}" for n in range(8)]) for kind in ("wave", "mark"))
    return [
        TABLES["hdawg"] | {"wiring": {x: next(waves if x[0] == "q" else marks) for x in channels}}
    ]


def on_two_streamers(channels):
    halves = channels[:8], channels[8:]
    table = TABLES["streamer"] | {"amplitude": None}
    return [
        table | {"leader": not n, "wiring": {name: f"d{d}" for d, name in enumerate(half)}}
        for n, half in enumerate(halves)
    ]


def on_artiq(channels, own=()):
    wiring = {x: f"dds{x[1]}" if x[0] == "q" else f"ttl{n}" for n, x in enumerate(channels)}
    wiring = {x: name for x, name in wiring.items() if x not in ("count", "herald", "sync")}
    wiring = {x: name for x, name in wiring.items() if not x.startswith(own)}
    wiring |= {x: "kernel" for x in channels if own and x.startswith("entangle")}
    dds = {f"dds{n}": tone(200) for n in range(4)}
    return [{"driver": "artiq", "wiring": wiring, "dds": dds}]


def on_artiqs_own_gate(channels):
    return on_artiq(channels, own=("entangle", "global", "select"))


def lab(players, groups, **platform):
    tables = {
        "array": {"unit": "um", "positions": PLACES.tolist()},
        "signal": [{"name": "gradient", "profile": "x", "unit": "nT", "range": "0.3 nT"}],
        "noise": [{"name": "uniform", "profile": "1"}],
        "sensing": {"time": f"{WINDOW} s"},
        "platform": {"preset": "ca40", "cooling_time": "0 ns", "settle_time": "11 us"}
        | {"groups": groups, "readout": "bits", **platform},
        "simulation": {"truth": {"gradient": f"{TRUTH} nT"}, "noise_std": {"uniform": "20 nT"}},
    }
    platform = dfs_pulses.load_config(tables).platform
    instruments = players(platform.channels)
    inputs = {name: n + 1 for n, name in enumerate(platform.measurements)}
    if instruments[0]["driver"] == "artiq":
        instruments[0]["wiring"] |= {name: f"counter{n}" for name, n in inputs.items()}
    else:
        instruments.append(TABLES["tagger"] | {"count_gate": 8, "herald_gate": 7, "wiring": inputs})
    named = [{"name": f"box{n}"} | table for n, table in enumerate(instruments)]
    return tables | {"instrument": named}


HERALDED = {"preparation": "heralded", "herald_probability": 0.8}
LABS = {
    "hdawg": (on_hdawg, PAIRS, {}),
    "tektronix, auto": (on_tektronix, "auto", {}),
    "streamers, heralded": (on_two_streamers, PAIRS, HERALDED | {"drive": "digital"}),
    "artiq, heralded": (on_artiq, PAIRS, HERALDED),
    "artiq, auto": (on_artiq, "auto", {}),
    "own gate": (on_artiqs_own_gate, PAIRS, {}),
    "own gate, auto": (on_artiqs_own_gate, "auto", {}),
    "own gate, auto, heralded": (on_artiqs_own_gate, "auto", HERALDED),
}


def tables_of(name):
    players, groups, platform = LABS[name]
    return lab(players, groups, **platform)


def programs_of(sequencer, k, groups):
    run, templates = (
        sequencer.run(np.array(k, float), WINDOW, groups=groups),
        Templates(sequencer.controls),
    )
    return [templates.program(sequencer.schedule(run, theta)) for theta in THETAS]


@pytest.mark.parametrize("name", LABS)
def test_each_group_shows_its_own_phase_also_after_new_programs(name):
    config = dfs_pulses.load_config(tables_of(name))
    runs = RUNS if config.platform.groups == "auto" else [RUNS[0], ([1, 1, -1, -1], PAIRS)]
    order = np.arange(800) % 4
    with emulate(config, seed=1) as bench:
        wiring = Wiring(config, bench.drivers)
        sequencer = sequencer_for(config, wiring.grid, wiring.frame)
        first, second = (programs_of(sequencer, *run) for run in runs)
        rack = Rack(config, wiring).prepare(first)
        rack.on_incident = lambda incident: pytest.fail(incident.reason)
        with rack.running():
            blocks = [play(rack, order)]
            rack.replace(second)
            blocks.append(play(rack, order))
        assert bench.live == []
    for (k, groups), readings in zip(runs, blocks, strict=True):
        for number, group in enumerate(groups):
            made = readings[:, 4 + number] > 0 if config.platform.heralds else order >= 0
            assert made.mean() == pytest.approx(config.platform.herald_rate, abs=0.07)
            parity = (-1.0) ** readings[:, group].sum(axis=1)
            # The mean parity is C cos(φ + θ).
            fringe = 2 * np.mean((parity * np.exp(-1j * THETAS[order]))[made])
            phase = SENSITIVITY * TRUTH * WINDOW * (PLACES * k)[group].sum()
            assert abs(fringe - 0.95 * np.exp(1j * phase)) < 0.25  # five standard errors


def play(rack, order):
    parts = np.array_split(order, -(-len(order) // rack.block_shots))
    return np.concatenate([rack.play(part, 0, 0) for part in parts])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["hdawg", "tektronix, auto", "streamers, heralded", "artiq, heralded", "own gate, auto"]
)
def test_a_campaign_recovers_its_truth(name):
    tables = tables_of(name)
    tables["platform"]["largest_group"] = 2
    with emulate(tables, seed=1) as bench:
        result = dfs_pulses.run(tables, shots=2000, seed=1, drivers=bench.drivers)
        assert bench.live == []
    assert not result.incidents
    assert result.std["gradient"] < TRUTH / 10
    assert_recovers(result, sigmas=4.5)


def test_the_select_lines_have_no_use_beside_the_labs_own_gate():
    tables = tables_of("own gate, auto")
    tables["instrument"][0]["wiring"]["select1"] = "ttl40"
    with pytest.raises(InputError, match=r"wiring\.select1: your `entangle` kernel makes"):
        Wiring(dfs_pulses.load_config(tables))

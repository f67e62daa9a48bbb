"""Time `plan`, and the sequencer beneath it, on one core.

    pip install -e '.[bench]'
    python benchmarks/plan_time.py [planner | moving | groups]

Prints a Markdown table of CPU times, and exits with status 1 if a ratio misses its target.

    planner  all that `plan` does against the planner alone, on 1024 sensors
    moving   256 ions under hum and noise with a correlation time, against steady noise
    groups   choosing cycles, predicting and scheduling one shot of 256 to 4096 sensors in groups
"""

import json
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import dfs_pulses
from dfs_pulses.planning import optimize
from dfs_pulses.sequencing.contrast import best_run, predict_groups
from dfs_pulses.sequencing.schedule import sequencer_for

SENSORS = 1024
MOVING = {"correlation_time": "1 s", "hum": {"50 Hz": "1 nT"}}
CASES = [  # profiles, signals, noise sources, preset
    ("polynomial", 4, 4, "ideal"),
    ("polynomial", 4, 4, "ca40"),
    ("random", 4, 4, "ideal"),
    ("random", 4, 4, "ca40"),
]


def config_of(layout, signals, noises, preset):
    if layout == "random":
        rows = np.random.default_rng(1).normal(size=(noises + signals, SENSORS))
    else:
        rows = np.polynomial.legendre.legvander(np.linspace(-1, 1, SENSORS), noises + signals - 1).T
    sources = [{"name": f"f{i}", "unit": "pT", "values": r.tolist()} for i, r in enumerate(rows)]
    return {
        "signal": [source | {"range": "1 pT"} for source in sources[noises:]],
        "noise": [source | {"std": "100 pT"} for source in sources[:noises]],
        "sensing": {"time": "1 ms"},
        "platform": {"preset": preset},
    }


def ion_line(ions, signals, noises, noise_keys, **platform):
    """Signals and noise that go as these powers of x, with gates good enough for one GHZ state."""
    good = {"gate_error": 0.001, "coherence_time": "10 s", "pulse_error": 0.003}
    return {
        "array": {"unit": "um", "positions": np.linspace(-1, 1, ions).tolist()},
        "signal": [
            {"name": f"s{i}", "profile": f"x**{i}", "unit": "pT", "range": "1 pT"} for i in signals
        ],
        "noise": [
            {"name": f"n{i}", "profile": f"x**{i}", "std": "1 nT"} | noise_keys for i in noises
        ],
        "sensing": {"time": "10 ms"},
        "platform": {"preset": "ca40", **good, **platform},
    }


def whole_plan(tables):
    """From the tables to both forms of the command's output."""
    plan = dfs_pulses.plan(tables)
    return str(plan), json.dumps(plan.to_dict())


def cpu_seconds(function, *arguments):
    with threadpool_limits(1):
        start = time.process_time()
        function(*arguments)
        return time.process_time() - start


def planner():
    print("| Profiles | Signals | Noise sources | Preset | optimize (s) | plan (s) | Ratio |")
    print("| --- " * 7 + "|")
    for case in CASES:
        tables = config_of(*case)
        config = dfs_pulses.load_config(tables)
        alone = cpu_seconds(optimize, config.signal_coupling, config.noise_coupling)
        whole = cpu_seconds(whole_plan, tables)
        print(f"| {' | '.join(map(str, case))} | {alone:.2f} | {whole:.2f} | {whole / alone:.2f} |")
        yield whole / alone


def moving():
    print("| Powers of the signals | Of the noise | Steady (s) | Moving (s) | Ratio |")
    print("| --- " * 5 + "|")
    for case in (([1, 2], [0]), ([2, 3], [0, 1])):
        steady, slow = (cpu_seconds(whole_plan, ion_line(256, *case, x)) for x in ({}, MOVING))
        print(f"| {case[0]} | {case[1]} | {steady:.2f} | {slow:.2f} | {slow / steady:.1f} |")
        yield slow / steady


def one_shot(config, count):
    """Interleaved groups, each with k = ±1 but for two sensors."""
    sequencer, generator = sequencer_for(config, 10, 10), np.random.default_rng(0)
    partition = [range(first, config.qubits, count) for first in range(count)]
    for _ in range(5):
        k = generator.choice([-1.0, 1.0], config.qubits)
        k[: 2 * count] *= generator.random(2 * count)
        run, _ = best_run(sequencer, k, config.sensing_time, partition)
        predict_groups(sequencer, run)
        sequencer.schedule(run, generator.random(count))


def groups():
    print("| Sensors | Groups | ms for a shot | For each sensor, over the first row |")
    print("| --- " * 4 + "|")
    costs = []
    for sensors, count in ((256, 10), (1024, 40), (4096, 160)):
        config = dfs_pulses.load_config(ion_line(sensors, [1], [0], MOVING, groups="auto"))
        costs.append(cpu_seconds(one_shot, config, count) / 5 / sensors)
        shot, growth = costs[-1] * sensors * 1e3, costs[-1] / costs[0]
        print(f"| {sensors} | {count} | {shot:.0f} | {growth:.2f} |")
        yield costs[-1] / costs[0]


def main(name="planner"):
    table, most_ratio = {"planner": (planner, 3), "moving": (moving, 10), "groups": (groups, 1.5)}[
        name
    ]
    whole_plan(dfs_pulses.load_config(config_of("polynomial", 1, 1, "ideal")))  # imports, once
    return 0 if max(table()) < most_ratio else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

"""The simulated lab's speed: against QuTiP, against the number of sensors, and for moving fields.

python benchmarks/dry_run.py [qutip size groups loading moving]
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

import dfs_pulses
from dfs_drivers.common.traces import render
from dfs_drivers.simulated import SimulatedLab, simulate

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))

from qutip_reference import Reference  # noqa: E402
from support import Bench, example  # noqa: E402

OPTIONS = {"nsteps": 10**7}
WEEK = 7 * 86_400
GROUP_SIZES = 2, 3, 6, 11, 12, 20  # on both sides of the exact gate's limit, odd and even


def dry_run(config, shots):
    """CPU seconds for all of `run`: planning, building programs, playing, estimating, logging."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        dfs_pulses.run(config, shots=shots, seed=1, out=Path(folder) / "x.dfs")
        return time.process_time() - start


def qutip_shots(config, shots, coherence_time):
    """CPU seconds to draw the noise, solve and sample each shot, with Hamiltonians built before.

    QuTiP runs at its default tolerances, and is spared pulse errors, photon counts, estimation
    and logging. Without a `coherence_time` it solves for a state vector, not a density matrix.
    """
    plan, generator = dfs_pulses.plan(config), np.random.default_rng(1)
    references = [Reference(program, config.platform) for program in plan.programs()]
    signal = np.array(config.simulation.truth) @ config.signal_coupling
    start = time.process_time()
    for setting in generator.integers(len(references), size=shots):
        noise = generator.normal(0, config.simulation.noise_std) @ config.noise_coupling
        chances = references[setting].probabilities(signal + noise, coherence_time, OPTIONS)
        generator.choice(len(chances), p=chances / chances.sum())
    return time.process_time() - start


def chain(n):
    array = {"positions": np.linspace(-7, 7, n).tolist()}
    tables = example(array=array, platform={"gate_error": 0.001}, sensing={"time": "1 ms"})
    for signal in tables["signal"]:
        signal["range"] = f"{1 / n} nT"
    return tables | {"simulation": {"noise_std": {"uniform": "1 nT"}}}


def lab_alone(tables, shots, block, start=0.0):
    """CPU µs a shot to play the plan's programs in blocks, from `start` seconds of lab time on."""
    config = dfs_pulses.load_config(tables)
    lab, programs = SimulatedLab(config), dfs_pulses.plan(config).programs()[:4]
    for program in programs:
        lab.add(render(program, lab.channels))
    order = np.arange(shots) % len(programs)
    durations = np.array([float(program.duration) / 1e9 for program in programs])[order]
    times = start + np.cumsum(durations) - durations

    def seconds():
        began = time.process_time()
        for first in range(0, shots, block):
            lab.play(order[first : first + block], first, 1, times[first : first + block])
        return time.process_time() - began

    return min(seconds() for _ in range(3)) / shots * 1e6


def moving_fields():
    names = [signal["name"] for signal in example()["signal"]]
    wander = {
        "wander": dict.fromkeys(names, "1 nT"),
        "correlation_time": dict.fromkeys(names, "3 h"),
    }
    lock_in = example(sensing={"time": "12.8 ms", "frequency": "10 kHz"})
    cases = {
        "steady": (example(), 0.0, 50_000),
        "wandering signals": (example(simulation=wander), 0.0, 50_000),
        "the same, a week on": (example(simulation=wander), WEEK, 50_000),
        "lock-in over 128 periods": (lock_in, 0.0, 2000),
    }
    print("| The lab alone, on ion-chain | µs a shot | in blocks of ten |\n| --- | --- | --- |")
    for name, (tables, start, shots) in cases.items():
        costs = lab_alone(tables, shots, shots, start), lab_alone(tables, 500, 10, start)
        print(f"| {name} | {costs[0]:.1f} | {costs[1]:.0f} |", flush=True)


def against_qutip():
    config = dfs_pulses.load_config(example("ion-chain"))
    dry_run(config, 100)
    solvers = {
        "the dry run": lambda: 10**6 / dry_run(config, 10**6),
        "QuTiP": lambda: 100 / qutip_shots(config, 100, config.platform.coherence_time),
        "QuTiP without dephasing": lambda: 500 / qutip_shots(config, 500, None),
    }
    rates = np.median([[solve() for solve in solvers.values()] for _ in range(3)], axis=0)
    print("| Solver | Shots a second | The dry run is faster by |\n| --- | --- | --- |")
    for name, rate in zip(solvers, rates, strict=True):
        print(f"| {name} | {rate:,.0f} | {rates[0] / rate:,.0f} |")


def against_size():
    print("| Sensors | µs a shot | µs a shot and sensor |\n| --- | --- | --- |")
    for n in 8, 16, 32, 64, 128:
        cost = (dry_run(chain(n), 250_000) - dry_run(chain(n), 50_000)) / 0.2
        print(f"| {n} | {cost:.1f} | {cost / n:.2f} |", flush=True)


def in_groups(n, **noise):
    tables = chain(n)
    tables["platform"] |= {"groups": "auto", "gate_error": 0.04}
    tables["noise"][0] |= {"std": "1 nT"} | noise
    return tables


def grouped_programs(tables, partitions, phases):
    """A config with its programs. The groups are random, and all of a group's k but one are ±1."""
    bench, generator = Bench(tables), np.random.default_rng(1)
    n, programs = bench.config.qubits, []
    for _ in range(partitions):
        cuts = np.cumsum(generator.choice(GROUP_SIZES, n))
        groups = [sorted(g.tolist()) for g in np.split(generator.permutation(n), cuts[cuts < n])]
        k = generator.choice([-1.0, 1.0], n)
        k[[group[0] for group in groups]] = generator.uniform(-1, 1, len(groups))
        run = bench.sequencer.run(k, bench.config.sensing_time, 2, groups)
        offsets = generator.uniform(0, 2 * np.pi, len(groups))
        programs += [bench.program(run, offsets + 2 * np.pi * j / phases) for j in range(phases)]
    return bench.config, programs


def loaded(config, programs):
    """A lab that has sampled and decoded the programs, and has played its first shot."""
    awg, _ = simulate(config)
    awg.prepare(programs)
    awg.upload()
    awg.lab.play(np.zeros(1, dtype=int), 0, 1)
    return awg.lab


def with_groups():
    print("| Sensors in groups | µs a shot | and sensor | the same, with moving noise and hum |")
    print("| --- | --- | --- | --- |")
    for n in 24, 48, 96, 192, 384:
        costs, order = [], np.arange(200_000 // n) % 4
        _, programs = grouped_programs(in_groups(n), 4, 1)
        for noise in {}, {"correlation_time": "1 s", "hum": {"50 Hz": "1 nT"}}:
            lab = loaded(dfs_pulses.load_config(in_groups(n, **noise)), programs)
            play = timeit.Timer(partial(lab.play, order, 0, 1), timer=time.process_time)
            costs.append(min(play.repeat(5, 1)) / len(order) * 1e6)
        print(f"| {n} | {costs[0]:.0f} | {costs[0] / n:.2f} | {costs[1] / n:.2f} |", flush=True)


def loading():
    print("| Programs of 96 sensors | CPU s to build | to load |\n| --- | --- | --- |")
    for partitions in 6, 25:
        start = time.process_time()
        config, programs = grouped_programs(in_groups(96), partitions, 16)
        built = time.process_time()
        loaded(config, programs)
        seconds = built - start, time.process_time() - built
        print(f"| {len(programs)} | {seconds[0]:.1f} | {seconds[1]:.1f} |", flush=True)


TABLES = {
    "qutip": against_qutip,
    "size": against_size,
    "groups": with_groups,
    "loading": loading,
    "moving": moving_fields,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
        print()

"""The simulated lab's speed: against QuTiP solving each shot, and against the number of sensors.

python benchmarks/dry_run.py
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import dfs_pulses

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))

from qutip_reference import Reference  # noqa: E402
from support import example  # noqa: E402

OPTIONS = {"nsteps": 10**7}


def dry_run(config, shots):
    """Seconds for all of `run`: planning, building the programs, playing, estimating, logging."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        dfs_pulses.run(config, shots=shots, seed=1, out=Path(folder) / "x.dfs")
        return time.perf_counter() - start


def qutip_shots(config, shots, coherence_time):
    """Seconds to draw the noise, solve and sample each shot, with the Hamiltonians built before.

    QuTiP runs at its default tolerances, and is spared pulse errors, photon counts, estimation
    and logging. Without a `coherence_time` it solves for a state vector, not a density matrix.
    """
    plan, generator = dfs_pulses.plan(config), np.random.default_rng(1)
    references = [Reference(program, config.platform) for program in plan.programs()]
    signal = np.array(config.simulation.truth) @ config.signal_coupling
    start = time.perf_counter()
    for setting in generator.integers(len(references), size=shots):
        noise = generator.normal(0, config.simulation.noise_std) @ config.noise_coupling
        chances = references[setting].probabilities(signal + noise, coherence_time, OPTIONS)
        generator.choice(len(chances), p=chances / chances.sum())
    return time.perf_counter() - start


def chain(n):
    array = {"positions": np.linspace(-7, 7, n).tolist()}
    tables = example(array=array, platform={"gate_error": 0.001}, sensing={"time": "1 ms"})
    for signal in tables["signal"]:
        signal["range"] = f"{1 / n} nT"
    return tables | {"simulation": {"noise_std": {"uniform": "1 nT"}}}


def main():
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
    print()
    print("| Sensors | µs a shot | µs a shot and sensor |\n| --- | --- | --- |")
    for n in 8, 16, 32, 64, 128:
        cost = (dry_run(chain(n), 250_000) - dry_run(chain(n), 50_000)) / 0.2
        print(f"| {n} | {cost:.1f} | {cost / n:.2f} |", flush=True)


if __name__ == "__main__":
    main()

"""Fields that move: tracking, unannounced ramps and hum, stated hum, and lock-in.

python benchmarks/moving_fields.py [CAMPAIGNS [CASE ...]]
"""

import itertools
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from labs import ion_pair, percent, twelve_ions

import dfs_pulses
from dfs_pulses.campaign.studies import study_worlds

FRINGE = 1 / (28e9 * 1e-12 * 0.1)  # pT, for the pair of ions


def wandering(contrast):
    """In 500,000 shots, which take 15 hours, it swings over about ten fringes."""
    signal = {"wander": "6.6 nT", "correlation_time": "200 h"}
    return ion_pair(signal, platform={"contrast": contrast})


def tracking(_):
    """Every logged estimate after the first 5000, against (q e²)^¼ from the config's figures."""
    for contrast, seed in itertools.product((0.95, 0.5), (1, 2)):
        with tempfile.TemporaryDirectory() as folder:
            out = f"{folder}/x.dfs"
            result = dfs_pulses.run(wandering(contrast), shots=500_000, seed=seed, out=out)
            data = dfs_pulses.to_xarray(out).isel(shot=slice(5000, None))
        plan, truth = result.plan, data["true_difference"].values
        readout = plan.to_dict()["readout_efficiency"]
        noise = (FRINGE / 2 / np.pi / contrast) ** 2 / readout * plan.shot_duration
        kalman_bucy = (2 * 6600**2 / (200 * 3600) * noise) ** 0.25
        errors, std = data["est_difference"].values - truth, data["std_difference"].values
        yield (
            f"C = {contrast}, over {np.ptp(truth) / FRINGE:.1f} fringes: "
            f"{np.sqrt(np.mean(errors**2)) / kalman_bucy:.3f} times Kalman-Bucy "
            f"({kalman_bucy:.2f} pT; predicted {plan.tracking_error['difference']:.2f}); coverage "
            f"{np.mean(np.abs(errors) < 1.96 * std):.1%}; warnings: {list(result.health)}"
        )


def memory(_):
    peaks = []
    for shots in 2000, 20_000, 200_000:  # the first run loads the modules
        with tempfile.TemporaryDirectory() as folder:
            tracemalloc.start()
            dfs_pulses.run(wandering(0.95), shots=shots, seed=1, out=f"{folder}/x.dfs")
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
    yield f"peak allocations {peaks[1]:.1f} MB for 20,000 shots, {peaks[2]:.1f} MB for 200,000"


def ramp(config, seconds, generator):
    fringes = 10 ** generator.uniform(-1, 1) * generator.choice([-1, 1])
    truth = generator.uniform(-5000, 5000)
    return config.simulation.model_copy(
        update={"truth": (truth,), "drift": (fringes * FRINGE / seconds,)}
    )


def hum(config, generator):
    peak, truth = 300 * 100 ** generator.uniform(), generator.uniform(-250, 250, 2)
    return config.simulation.model_copy(update={"truth": tuple(truth), "hum": (peak, 0.0)})


def verdicts(study):
    off = (np.abs(study.errors[:, -1]) > 4 * study.std[:, -1]).any(axis=1)
    return (
        f"{study.shots[-1]} shots: {(off & study.reliable).sum()} of {len(off)} are reliable and "
        f"over four errors off; {off.sum()} are that far off, {study.reliable.sum()} are reliable"
    )


def ramps(campaigns):
    """0.1 to 10 fringes in the campaign, evenly on a log scale, against the mean over it."""
    config = dfs_pulses.load_config(ion_pair())
    for shots in 500, 1000, 3000, 10_000:
        worlds = partial(ramp, config, shots * dfs_pulses.plan(config).shot_duration)
        yield verdicts(study_worlds(config, worlds, campaigns, shots, seed=1))


def unstated_hum(campaigns):
    """0.3 to 30 nT at 50 Hz, evenly on a log scale."""
    config = dfs_pulses.load_config(twelve_ions())
    for shots in 2000, 10_000:
        yield verdicts(study_worlds(config, partial(hum, config), campaigns, shots, seed=1))


def rms(study):
    return np.sqrt(np.mean(study.errors[:, -1] ** 2, axis=0))


def bars(study):
    return np.median(study.std[:, -1], axis=0)


def stated_hum(campaigns):
    tables = twelve_ions()
    tables["noise"][0]["hum"] = {"50 Hz": "1.8 nT"}
    humming, quiet = (
        dfs_pulses.study(each, campaigns=campaigns, shots=10_000, seed=1)
        for each in (tables, twelve_ions())
    )
    with tempfile.TemporaryDirectory() as folder:
        found = dfs_pulses.calibrate(tables, shots=50_000, out=f"{folder}/x.json")
    measured = np.array([fringe.contrast for fringe in found.fringes if fringe.time == 0.02])
    yield (
        f"rms error {np.round(rms(humming) / rms(quiet), 2)} and error bars "
        f"{np.round(bars(humming) / bars(quiet), 3)} times those without hum; coverage "
        f"{percent(humming.coverage.values())}; contrast predicted "
        f"{np.round(humming.plan.contrast, 3)}, measured {np.round(measured, 3)}"
    )


def lock_in(campaigns):
    """Five ions at 2 kHz. The detunings and the noise at 2 kHz are worth many radians each."""
    steady = {
        "array": {"unit": "um", "positions": [-8.7, -4.1, 0, 4.1, 8.7]},
        "signal": [{"name": "curvature", "profile": "(x/10)**2", "unit": "nT", "range": "1 nT"}],
        "noise": [{"name": "uniform", "profile": "1"}, {"name": "gradient", "profile": "x/10"}],
        "sensing": {"time": "5 ms"},
        "platform": {"preset": "ca40"},
        "simulation": {"truth": {"curvature": "0.6 nT"}},
    }
    oscillating = steady | {
        "noise": [noise | {"hum": {"2 kHz": "10 nT"}} for noise in steady["noise"]],
        "sensing": {"time": "5 ms", "frequency": "2 kHz"},
        "platform": {"preset": "ca40", "detuning_std": "200 Hz"},
    }
    locked = dfs_pulses.study(oscillating, campaigns=campaigns, shots=5000, seed=1)
    steady["platform"]["contrast"] = float(locked.plan.contrast[0])
    bound = np.pi / 2 * np.sqrt(dfs_pulses.plan(steady).covariance[0, 0] / 5000)
    yield (
        f"rms error {rms(locked)[0] / bound:.3f} and error bar {bars(locked)[0] / bound:.3f} times "
        f"π/2 of the steady plan's bound at C = {locked.plan.contrast[0]:.3f}; coverage "
        f"{percent(locked.coverage.values())}; {locked.warned.sum()} of {campaigns} warn"
    )


CASES = {f.__name__: f for f in (tracking, memory, ramps, unstated_hum, stated_hum, lock_in)}

if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for name in sys.argv[2:] or CASES:
        for line in CASES[name](count):
            print(f"{name}: {line}", flush=True)

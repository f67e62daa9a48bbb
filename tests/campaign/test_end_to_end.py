import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated import SimulatedLab
from support import ROOT, Bench, assert_recovers, example, recorded

EXAMPLES = sorted(path.stem for path in (ROOT / "configs").glob("*.toml"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_recovers_its_truth(name):
    shots = 3000 if name == "ion-tracking" else None
    result = dfs_pulses.run(dfs_pulses.init(name), shots=shots, seed=1, dry_run=True)
    plan = result.plan
    assert_recovers(result, sigmas=4)
    assert not result.health
    bound = np.sqrt(np.diag(plan.covariance) / result.shots)
    bound = [plan.tracking_error.get(name, x) for name, x in zip(plan.signals, bound, strict=True)]
    # A tracked error widens for a moment now and then, so one shot alone would not do.
    usual = np.median(recorded(result.file)[3][-result.shots // 20 :], axis=0)
    assert usual == pytest.approx(bound, rel=0.25)
    assert np.all(bound < np.abs(plan.config.simulation.truth) / 4)


def test_every_preset_has_an_example():
    presets = {dfs_pulses.load_config(example(name)).platform.preset for name in EXAMPLES}
    assert presets == {"ideal", "ca40", "yb171", "nv-cryo", "nv-room"}


def test_the_papers_examples_plan_to_its_figures():
    square = dfs_pulses.plan(example("paper-square"))
    assert sorted(square.rates) == pytest.approx([1 / 6, 5 / 6], abs=1e-6)
    assert square.merit == pytest.approx(0.390625, rel=1e-6)
    assert dfs_pulses.plan(example("paper-hexagon")).merit == pytest.approx(0.97038, abs=5e-6)


def test_the_noise_erases_an_unprotected_fringe():
    bench = Bench(example())
    assert abs(bench.phasor(bench.run([1, 1, 1, 1]), 4000)) < 0.04
    assert abs(bench.phasor(bench.run([1, -1, -1, 1]), 4000)) > 0.9


@pytest.mark.parametrize("qubit", range(4))
def test_a_campaign_fails_when_one_uploaded_flip_is_moved(qubit, monkeypatch):
    def moved(lab, traces):
        """A flip is a trace's first pulse. It goes 0.5 ms towards the middle of the window."""
        trace = traces[f"q{qubit}_i"]
        edges = trace.edges.copy()
        edges[1:3] += 5e5 if edges[1] < 9.5e6 else -5e5
        return add(lab, traces | {f"q{qubit}_i": Trace(edges, trace.values)})

    assert_recovers(good := dfs_pulses.run(example(), shots=3000, seed=2))
    add = SimulatedLab.add
    monkeypatch.setattr(SimulatedLab, "add", moved)
    bad = dfs_pulses.run(example(), shots=3000, seed=2)
    assert not bad.reliable
    assert "lost contrast" in bad.health
    assert any(bad.std[name] > 5 * std for name, std in good.std.items())


def test_the_planner_and_the_estimator_never_read_the_simulation():
    other = example(simulation={"truth": {"gradient": "-0.25 nT"}, "noise_std": {}})
    assert dfs_pulses.plan(other).to_dict() == dfs_pulses.plan(example()).to_dict()
    assert_recovers(dfs_pulses.run(other, shots=1000, seed=1))


def test_64_sensors():
    tables = example(
        array={"positions": np.linspace(-7, 7, 64).tolist()},
        platform={"gate_error": 0.002, "pulse_error": 0.005},
        sensing={"time": "300 us"},
        simulation={"noise_std": {"uniform": "2 nT"}},
    )
    result = dfs_pulses.run(tables, shots=4000, seed=1)
    assert_recovers(result)
    assert max(result.std.values()) < 0.02

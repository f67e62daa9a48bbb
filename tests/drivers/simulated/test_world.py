"""A lab that differs from its config, each difference against its closed form."""

import numpy as np
import pytest
from scipy.special import j0

import dfs_pulses
from dfs_drivers.common.traces import Trace, render
from dfs_drivers.simulated import SimulatedLab, noise, simulate
from dfs_drivers.simulated.fields import Steady
from dfs_pulses import InputError, load_config
from dfs_pulses.instruments import Block
from support import Bench, chain, example, three_ions

RADIANS = 2 * np.pi * 28 * 1e-3  # for 1 nT in 1 ms


def pair(**simulation):
    return {
        "array": {"unit": "um", "positions": [-1, 2]},
        "signal": [{"name": "a", "unit": "nT", "profile": "x"}],
        "noise": [{"name": "b", "unit": "nT", "profile": "1"}],
        "sensing": {"time": "1 ms"},
        "platform": {"preset": "ideal"},
        "simulation": {"truth": {"a": "1 nT"}} | simulation,
    }


def parity(readings, threshold=0.5):
    return np.prod([1 - 2 * (values > threshold) for values in readings.values()], axis=0)


@pytest.mark.parametrize(
    ("simulation", "nanotesla"),
    [
        ({}, [-1, 2]),
        ({"positions": [-1.5, 2.25]}, [-1.5, 2.25]),
        ({"platform": {"sensitivity": ["14 GHz/T", "42 GHz/T"]}}, [-0.5, 3]),
        ({"detunings": ["28 Hz", "-56 Hz"]}, [0, 0]),
        ({"noise_mean": {"b": "3 nT"}}, [2, 5]),
        (
            {"field": [{"profile": "x**2", "amplitude": "500 pT"}], "positions": [-1, 3]},
            [-0.5, 7.5],
        ),
    ],
    ids=str,
)
def test_the_phase_follows_the_true_steady_fields(simulation, nanotesla):
    bench, k = Bench(pair(**simulation)), [1, -0.4]
    expected = np.exp(1j * RADIANS * np.dot(k, nanotesla))
    assert bench.phasor(bench.run(k)) == pytest.approx(expected, abs=1e-5)


def test_hum_lines_are_independent_and_each_is_shared_by_the_sources():
    tables = chain(1, "ideal", "7 ms", "0 nT")
    tables["noise"] = [
        {"name": "b", "values": [1], "hum": {"50 Hz": "1 nT", "150 Hz": "9 nT"}},
        {"name": "c", "values": [-1], "hum": {"150 Hz": "2 nT", "210 Hz": "3 nT"}},
    ]
    bench, hertz = Bench(tables), np.array([50, 150, 210])
    swings = np.array([1, 9 - 2, 3]) * 2 * 28 * np.sin(np.pi * hertz * 7e-3) / hertz
    assert bench.phasor(bench.run([1]), 40_000) == pytest.approx(j0(swings).prod(), abs=0.01)


@pytest.mark.parametrize("k", [[1, -1], [0, 0], [0.5, 0]])
def test_t2_star_gives_a_gaussian_decay_that_flips_undo(k):
    times = np.array([1e-3, 2e-3])
    bench = Bench(chain(2, "ideal", "1 ms", "0 nT", dephasing_time=[f"{t} s" for t in times]))
    expected = np.exp(-np.sum((np.array(k) * 1e-3 / times) ** 2))
    assert bench.phasor(bench.run(k), 40_000) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("spans", "share"), [([], 0), ([0, 2e6], 1), ([1e5, 2e5, 5e5, 7e5], 0.3)], ids=str
)
def test_the_source_switches_the_signals_and_nothing_else(spans, share):
    tables = pair(noise_mean={"b": "3 nT"})
    tables["sensing"]["chop"] = True
    bench = Bench(tables)
    source = Trace(np.array([0, *spans], dtype=float), np.arange(len(spans)) % 2.0)
    traces = render(bench.program(bench.run([1, 1]), np.pi / 2), bench.lab.channels)
    bench.lab.add(traces | {"source": Trace(np.arange(7.0), np.arange(6) % 2.0)})
    chances = bench.lab.probabilities(bench.lab.add(traces | {"source": source}))
    assert chances @ [1, -1, -1, 1] == pytest.approx(-np.sin(RADIANS * (6 + share)), abs=1e-5)


@pytest.mark.parametrize("readout", ["bits", "counts"])
def test_a_shared_detector_reports_the_sum(readout):
    def played(**detectors):
        bench = Bench(chain(4, "nv-cryo", "50 us", "30 nT", readout=readout, **detectors))
        return bench.lab.play(np.full(500, bench.load(bench.program(bench.run([0] * 4)))), 0, 1)

    alone, shared = played(), played(detectors=[[3, 0, 2]])
    assert list(shared) == ["q0", "q1", "herald"]
    assert np.array_equal(shared["q0"], alone["q0"] + alone["q2"] + alone["q3"])
    assert np.array_equal(shared["q1"], alone["q1"])
    assert np.array_equal(shared["herald"], alone["herald"])


def test_a_swapped_world_plays_as_a_new_lab_does():
    other = load_config(pair(positions=[-3, 4], drift={"a": "5 nT/s"}, noise_std={"b": "2 nT"}))
    bench = Bench(pair())
    programs = [bench.program(bench.run([1, -0.4]), 1.0)]

    def played(awg, detector):
        block = Block(np.zeros(500, dtype=int), 0.5, seed=3)
        awg.upload()
        awg.arm(block)
        awg.start()
        return parity(detector.read(block))

    used, fresh = simulate(bench.config), simulate(other)
    for awg, _ in (used, fresh):
        awg.prepare(programs)
    before = played(*used)
    used[0].set_world(other.simulation)
    assert np.array_equal(after := played(*used), played(*fresh))
    assert not np.array_equal(before, after)
    assert used[0].signals_at(np.array([2.0]), 3).tolist() == [[11.0]]
    with pytest.raises(InputError, match="other platform figures"):
        used[0].set_world(load_config(pair(platform={"pi_time": "4 ns"})).simulation)


@pytest.mark.parametrize("contrast", [0.41, 0.95])
def test_calibration_finds_a_measured_contrast_at_every_sensing_time(contrast, tmp_path):
    found = dfs_pulses.calibrate(three_ions(contrast=contrast), shots=12_000, out=tmp_path / "c")
    assert len({fringe.time for fringe in found.fringes}) > 1
    for fringe in found.fringes:
        assert fringe.contrast == pytest.approx(contrast, abs=0.035)


def contrast_of(tables, k, shots=40_000):
    bench = Bench(tables)
    return parity(
        bench.lab.play(np.full(shots, bench.load(bench.program(bench.run(k)))), 0, 1)
    ).mean()


@pytest.mark.parametrize(
    ("simulation", "factor"),
    [
        ({}, 1),
        ({"noise_std": {"b": "0 nT"}, "platform": {"gate_error": 0.0}}, 1),
        ({"platform": {"contrast": 0.4}}, 0.5),
        ({"platform": {"gate_error": 0.6}}, 0.4 / 0.5),
        ({"platform": {"coherence_time": "2 ms"}}, np.exp(-2 * (1 / 2 - 1 / 4))),
        ({"noise_std": {"b": "5 nT"}}, np.exp(-((2 * RADIANS) ** 2) * (5**2 - 4**2) / 2)),
        ({"hum": {"b": "4 nT"}}, j0(2 * RADIANS * 4 * np.sinc(50 * 1e-3))),
        ({"platform": {"sensitivity": "42 GHz/T"}}, np.exp(-((RADIANS * 4) ** 2) / 2)),
    ],
    ids=str,
)
def test_only_unstated_losses_come_on_top_of_a_measured_contrast(simulation, factor):
    tables = pair(truth={}, **simulation)
    tables["noise"][0]["std"] = "4 nT"
    tables["platform"] |= {"contrast": 0.8, "gate_error": 0.5, "pulse_error": 0.2}
    tables["platform"] |= {"coherence_time": "4 ms", "dephasing_time": "1 ms"}
    assert contrast_of(tables, [1, 1]) == pytest.approx(0.8 * factor, abs=0.015)


def test_a_measured_contrast_leaves_reference_shots_alone():
    def played(**contrast):
        bench = Bench(three_ions(pulse_error=0.2, **contrast))
        references = [bench.sequencer.reference(state) for state in (0, 1)]
        for schedule in references:
            bench.load(bench.templates.build(schedule, "x").create_program())
        return bench.lab.play(np.arange(2000) % 2, 0, 1)["q1"]

    assert np.array_equal(played(), played(contrast=0.41))


def test_a_stored_config_of_the_first_release_plays_as_a_loaded_one():
    bench = Bench(example())
    new = ["wander", "wander_time", "drift", "noise_mean", "noise_drift", "hum_lines"]
    simulation = bench.config.simulation.model_copy(update=dict.fromkeys(new))
    stored = SimulatedLab(bench.config.model_copy(update={"simulation": simulation}))
    traces = render(bench.program(bench.run([1, -1, -1, 1])), stored.channels)
    old, now = (lab.play(np.full(300, lab.add(traces)), 0, 1) for lab in (stored, bench.lab))
    assert np.array_equal(old["q0"], now["q0"])


def test_a_noise_model_needs_only_to_be_listed(monkeypatch):
    def jumps(world, batch):
        yield Steady(np.where(batch.dice.uniform("jumps", 2) < 0.5, 1e-6, -1e-6))

    monkeypatch.setattr(noise, "MODELS", (*noise.MODELS, jumps))
    assert contrast_of(pair(truth={}), [1, 1]) == pytest.approx(np.cos(1) ** 2, abs=0.015)

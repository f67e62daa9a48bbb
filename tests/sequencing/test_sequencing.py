import itertools
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.common.traces import render
from dfs_pulses import InputError
from dfs_pulses.planning import optimize
from dfs_pulses.sequencing.contrast import best_run
from dfs_pulses.sequencing.flips import flip_times
from dfs_pulses.sequencing.order import draw
from dfs_pulses.sequencing.rounding import round_together
from support import PERFECT, Bench, assert_recovers, chain, example


def random_signs(generator, fewest, most):
    """A k in which half of the entries are at or near the ends, or zero."""
    n = generator.integers(fewest, most + 1)
    special = generator.choice([-1, 1, 0, 0.99999, -0.99999, 0.997, -0.997], n)
    return np.where(generator.random(n) < 0.5, special, generator.uniform(-1, 1, n))


@pytest.mark.parametrize("seed", range(40))
def test_flip_times_give_the_mean_sign(seed):
    generator = np.random.default_rng(seed)
    (k,), cycles = random_signs(generator, 1, 1), int(generator.integers(1, 18))
    rows, counts = flip_times(np.array([k, 0.0]), 1000.0, cycles, shortest=np.full(2, 4.0))
    times = rows[0, : counts[0]]
    stretches = np.diff([0, *times, 1000])
    assert len(times) % 2 == 1
    assert stretches @ (-1) ** np.arange(len(stretches)) == pytest.approx(1000 * k, abs=1e-6)
    assert stretches.min() > -1e-9
    assert min(stretches[1:-1], default=4) >= 4 - 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_the_lab_accumulates_the_phase_of_the_played_k(seed):
    generator = np.random.default_rng(seed)
    k, cycles = random_signs(generator, 1, 7), int(generator.integers(1, 7))
    preset, (one_beam, delayed) = (
        ["ca40", "nv-cryo", "nv-room"][seed % 3],
        generator.random(2) < 0.5,
    )
    platform = PERFECT | {
        "simultaneous": not one_beam or preset == "nv-room",
        "delays": {"q0": "730 ns", "count": "50 ns"} if delayed else {},
        "pi_time": [f"{(400 if preset == 'ca40' else 40) + 7 * j} ns" for j in range(len(k))],
    }
    bench = Bench(chain(len(k), preset, "1 ms", "1.5 nT", **platform))
    run = bench.run(k, cycles)
    assert np.abs(run.k - k).max() * 1e6 <= bench.sequencer.controls.grid
    assert bench.phasor(run) == pytest.approx(np.exp(1j * bench.phase(run.k)), abs=2e-3)


def test_an_uncompensated_delay_shows():
    tables = chain(2, "ca40", "1 ms", "20 nT", **PERFECT)
    tables["simulation"]["platform"] = {"delays": {"q0": "20 us"}}
    bench = Bench(tables)
    assert abs(np.angle(bench.phasor(bench.run([0, 0])))) > 0.03


@pytest.mark.parametrize("seed", range(20))
def test_one_beam_never_serves_two_qubits(seed):
    generator = np.random.default_rng(seed)
    k, cycles = random_signs(generator, 2, 9), int(generator.integers(1, 9))
    bench = Bench(chain(len(k), "yb171", "2 ms", "0 nT", simultaneous=False))
    schedule = bench.sequencer.schedule(bench.run(k, cycles), 0.3)
    pulses = sorted((p.start, p.end) for p in schedule.pulses if p.qubit is not None)
    assert all(end <= start for (_, end), (start, _) in itertools.pairwise(pulses))
    assert not np.any(np.array(pulses) % 10)


def test_one_beam_refuses_the_dipolar_echo():
    with pytest.raises(InputError, match="flips several qubits at once"):
        dfs_pulses.plan(example("nv-room", platform={"simultaneous": False}))


def test_rounding_together_leaks_less_than_rounding_alone():
    generator = np.random.default_rng(0)
    noise, exact = generator.normal(size=(2, 40)), generator.uniform(0, 100, 40)
    rounded = round_together(exact, noise)
    assert np.abs(rounded - exact).max() < 1
    leak, plain = (np.linalg.norm(noise @ (r - exact)) for r in (rounded, np.round(exact)))
    assert leak < plain / 5


def test_a_coarse_grid_is_reported_and_estimated_with():
    tables = example("paper-hexagon", sensing={"time": "1 s"}, simulation={"noise_std": {}})
    slow = dict.fromkeys(("gate_time", "pump_time", "detection_time", "pi_time"), "40 ms")
    plan = dfs_pulses.plan(tables | {"platform": slow | {"grid": "20 ms"}})
    played = np.array([runs[1].k for runs in plan.experiment.runs])
    assert 1e-3 < np.abs(played - plan.vertices).max() <= 0.02
    assert 1e-4 < plan.leakage.max() < 0.02
    assert not np.allclose(
        plan.experiment.model.slopes, plan.vertices @ plan.config.signal_coupling.T
    )


def test_digital_gates_are_on_or_off_and_reach_all_four_phases():
    bench = Bench(chain(2, "nv-cryo", "50 us", "100 nT", drive="digital", **PERFECT))
    run = bench.run([0.5, -1])
    traces = render(bench.program(run, np.pi), bench.lab.channels)
    assert {level for trace in traces.values() for level in trace.values} == {0, 1}
    assert bench.phasor(run) == pytest.approx(np.exp(1j * bench.phase(run.k)), abs=1e-3)


def test_a_gate_that_the_grid_cannot_hit_is_refused():
    with pytest.raises(InputError, match=r"platform\.pi_time.*grid of 8 ns"):
        Bench(chain(2, "nv-cryo", "50 us", "0 nT", drive="digital", grid="8 ns"))


def test_cycles_are_chosen_against_pulse_error():
    def best(error, **sensing):
        bench = Bench(example("yb-moving-noise", platform={"pulse_error": error}, sensing=sensing))
        k = optimize(bench.config.signal_coupling, bench.config.noise_coupling).vertices[0]
        run, prediction = best_run(bench.sequencer, k, bench.config.sensing_time)
        return run.cycles, prediction.contrast

    assert best(0.001)[0] > best(0.05)[0] > 1
    assert best(0.01)[1] > 1.5 * best(0.01, cycles=1)[1]


def test_runs_are_drawn_by_rate_from_the_seed():
    order = draw(np.array([1 / 6, 5 / 6]), 60_000, seed=4)
    assert order.mean() == pytest.approx(5 / 6, abs=0.005)
    assert abs(np.corrcoef(order[1:], order[:-1])[0, 1]) < 0.015
    assert np.array_equal(order, draw(np.array([1 / 6, 5 / 6]), 60_000, seed=4))
    assert not np.array_equal(order, draw(np.array([1 / 6, 5 / 6]), 60_000, seed=5))


@pytest.mark.slow
def test_a_long_window_takes_no_more_memory():
    def peak(time):
        tables = example(sensing={"time": time})
        for signal in tables["signal"]:
            signal["range"] = "1 pT"
        tracemalloc.start()
        dfs_pulses.run(tables, shots=100, seed=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    dfs_pulses.run(example(), shots=10)  # imports and caches
    assert peak("500 ms") < 1.2 * peak("5 ms")


@pytest.mark.parametrize("platform", [{}, {"pulse_shape": "hann", "pi_time": "200 ns"}])
def test_plain_qupulse_loads_what_compile_writes(platform):
    from qupulse.serialization import FilesystemBackend, PulseStorage

    tables = example(platform=platform)
    dfs_pulses.compile_programs(tables, "out", shots=7)
    loaded = PulseStorage(FilesystemBackend("out"))["setting_019"].create_program()
    plan = dfs_pulses.plan(tables)
    original, channels = plan.programs()[19], plan.config.platform.channels
    for a, b in zip(*(render(p, channels).values() for p in (loaded, original)), strict=True):
        times = np.union1d(a.edges, b.edges)
        np.testing.assert_allclose(a.at(times), b.at(times), atol=1e-9)
    windows = loaded.get_measurement_windows()
    assert sorted(windows) == ["q0", "q1", "q2", "q3"]
    assert windows["q0"][0] == render(loaded, ["count"])["count"].edges[1]
    assert len(Path("out/order.csv").read_text().splitlines()) == 8
    assert Path("out/schedule.png").stat().st_size > 10_000


def save(name, template):
    from qupulse.serialization import FilesystemBackend, PulseStorage

    PulseStorage(FilesystemBackend("."))[name] = template.renamed(name)
    return f"{name}.json"


def own_stages():
    from qupulse.pulses import ConstantPT, SequencePT, TablePT

    def turn(ns, angle):
        return ConstantPT(ns, {"i": f"level*cos({angle})", "q": f"level*sin({angle})"})

    ramp = TablePT({"cool": [(0, 1), (5000, 0.2, "linear"), (6000, 0, "jump")]})
    init = SequencePT(
        ramp.with_parallel_channels({"pump": 0, "repump": 1}),
        ConstantPT(20_000, {"cool": 0, "pump": 1, "repump": 0}),
    )
    readout = SequencePT(
        ConstantPT(1000, {"detect": 1, "count": 0}),
        ConstantPT(1_000_000, {"detect": 1, "count": 1}, measurements=[("m", 0, 1_000_000)]),
    )
    composite = SequencePT(turn(2000, "pi/2"), turn(4000, 0), turn(2000, "pi/2"))
    return {
        "init": save("init", init),
        "prepare": {
            "template": save("prepare", ConstantPT(60_000, {"entangle": 1})),
            "phase": "90 deg",
            "sensing_time": "25.46 us",
        },
        "flip": {"template": save("flip", composite), "parameters": {"level": 1.0}},
        "analysis": {
            "template": save("analysis", turn(4000, "phase")),
            "parameters": {"level": 0.5},
        },
        "readout": save("readout", readout),
    }


@pytest.mark.slow
def test_a_labs_own_templates_replace_every_stage():
    tables = example(platform={"stages": own_stages(), "delays": {"q1": "200 ns"}})
    result = dfs_pulses.run(tables, shots=2000, seed=1, out="own.dfs")
    assert_recovers(result)
    assert result.contrast.min() > 0.75
    program = result.plan.programs()[0]
    assert render(program, ["repump"])["repump"].values.max() == 1
    assert program.get_measurement_windows()["q3"][1] == 1_000_000
    dfs_pulses.compile_programs(tables, "out")
    for path in Path().glob("*.json"):
        path.unlink()
    assert dfs_pulses.resume("own.dfs", shots=2100).shots == 2100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"duration": "__import__('pathlib').Path('hit').touch()"}, "plain formula"),
        ({"duration": "exec(chr(49))"}, "plain formula"),
        ({"duration": "9**9**9"}, "plain formula"),
        ({"#type": "antigravity.Pulse"}, "is no pulse"),
        ({"duration": 4003}, "multiple of the grid"),
        ({"duration": "tau"}, r"give values for \['tau'\]"),
        ({"amplitude_dict": {"rf": 1}}, "channels must be named"),
    ],
)
def test_a_bad_template_is_refused(change, message):
    from qupulse.pulses import ConstantPT

    path = Path(save("flip", ConstantPT(4000, {"i": 1})))
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=f"platform.stages.flip.*{message}"):
        dfs_pulses.plan(example(platform={"stages": {"flip": "flip.json"}}))
    assert not Path("hit").exists()


@pytest.mark.parametrize("platform", [{}, {"pulse_shape": "hann", "delays": {"q1": "30 ns"}}])
def test_the_quick_program_is_the_templates(platform):
    bench = Bench(chain(2, "nv-cryo", "5 us", "0 nT", **platform))
    schedule = bench.sequencer.schedule(bench.run([0.3, 0.31], cycles=3), 0.4)
    quick = bench.templates.program(schedule)
    assert quick == bench.templates.build(schedule, "x").create_program()


@pytest.mark.parametrize("own", [False, True])
def test_the_source_is_high_up_to_the_readouts_end_or_not_at_all(own):
    platform = {"delays": {"source": "3 us", "q1": "200 ns"}, "stages": own_stages() if own else {}}
    bench = Bench(example(sensing={"chop": True}, platform=platform))
    run = bench.run([1, 0, -1, 0.2])
    on, off = (
        render(
            bench.templates.program(bench.sequencer.schedule(run, 0, source)), bench.lab.channels
        )
        for source in (True, False)
    )
    assert on["source"].values.tolist() == [1, 0]
    assert on["source"].edges[1] == on["count"].edges[-2]
    assert off["source"].values.tolist() == [0]
    assert all(np.array_equal(on[name].edges, off[name].edges) for name in on.keys() - {"source"})

import numpy as np
import pytest
from scipy import stats

from dfs_drivers.common.traces import Trace, render
from dfs_drivers.simulated import gates
from dfs_pulses import InputError
from dfs_pulses.sequencing.contrast import predict
from qutip_reference import Reference
from support import PERFECT, Bench, chain, example

K = [1, -0.4, 0, -1, 0.9999]
HEXAGON_VERTEX = [1, 1, -0.14255319, 0.51016826]
NO_DEPHASING = {"pulse_error": 0.0, "coherence_time": "1e6 s"}
VARIANTS = {
    "ions": ("ca40", "300 us", "60 nT", {}),
    "ions, shaped, one beam": (
        "ca40",
        "20 us",
        "60 nT",
        {"pulse_shape": "hann", "pi_time": "200 ns", "simultaneous": False},
    ),
    "dipolar NV": ("nv-room", "50 us", "9 uT", {}),
    "dipolar NV, shaped on a carrier": (
        "nv-room",
        "20 us",
        "9 uT",
        {"pulse_shape": "hann", "intermediate_frequency": "70 MHz"},
    ),
    "heralded NV, digital": ("nv-cryo", "50 us", "30 uT", {"drive": "digital"}),
}


@pytest.mark.parametrize("n", [2, 3, 4, 5])
@pytest.mark.parametrize("variant", VARIANTS)
def test_probabilities_agree_with_qutip(variant, n):
    preset, time, field, platform = VARIANTS[variant]
    bench = Bench(chain(n, preset, time, field, **NO_DEPHASING, **platform))
    program = bench.program(bench.run(K[:n], cycles=2), theta=0.7)
    shifts = bench.lab.truth @ bench.config.signal_coupling
    expected = Reference(program, bench.config.platform).probabilities(shifts)
    assert np.abs(bench.lab.probabilities(bench.load(program)) - expected).max() < 5e-4
    assert np.ptp(expected) > 0.01


def test_dephasing_agrees_with_qutips_master_equation():
    times = ["9 ms", "20 ms", "14 ms"]
    bench = Bench(chain(3, "ca40", "3 ms", "2 nT", pulse_error=0.0, coherence_time=times))
    program, platform = bench.program(bench.run(K[:3])), bench.config.platform
    reference, shifts = Reference(program, platform), bench.lab.truth @ bench.config.signal_coupling
    found = bench.lab.probabilities(bench.load(program), shots=200_000)
    assert np.abs(found - reference.probabilities(shifts, platform.coherence_time)).max() < 1e-3
    assert np.abs(found - reference.probabilities(shifts)).max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tau", "table"),  # the contrast of ideal pulses, by numerical integration, for 1 to 16 cycles
    [(100, [0.880, 0.968, 0.992, 0.998, 0.999]), (1, [0.000, 0.048, 0.453, 0.820, 0.951])],
)
def test_contrast_under_moving_noise_matches_the_table(tau, table):
    tables = example("paper-hexagon", simulation={"truth": {}})
    for noise in tables["noise"]:
        noise |= {"std": 5, "correlation_time": f"{tau} s"}
    vertex = np.array(HEXAGON_VERTEX)
    vertex[2:] = np.linalg.solve(
        [n["values"][2:] for n in tables["noise"]], [-sum(n["values"][:2]) for n in tables["noise"]]
    )
    for cycles, contrast in zip([1, 2, 4, 8, 16], table, strict=True):
        bench = Bench(tables)
        run, shots = bench.run(vertex, cycles), 20_000
        predicted = predict(bench.sequencer, run).contrast
        assert predicted == pytest.approx(contrast, abs=1.5e-3)
        bits = bench.lab.play(np.full(shots, bench.load(bench.program(run))), 0, seed=cycles)
        parity = np.prod([1 - 2 * b for b in bits.values()], axis=0).mean()
        assert parity == pytest.approx(contrast, abs=4 * np.sqrt((1 - contrast**2) / shots) + 6e-4)


def test_mains_hum_gives_a_bessel_function():
    from scipy.special import j0

    tables = chain(1, "ideal", "7 ms", "0 nT")
    tables |= {
        "noise": [{"name": "mains", "values": [1]}],
        "simulation": {"hum": {"mains": "1 nT"}},
    }
    bench, omega = Bench(tables), 2 * np.pi * 50
    swing = 2 * np.pi * 28 * 2 * np.sin(omega * 7e-3 / 2) / omega
    assert bench.phasor(bench.run([1]), 20_000).real == pytest.approx(j0(swing), abs=0.01)


@pytest.mark.parametrize("preset", ["ca40", "nv-room", "nv-cryo"])
@pytest.mark.parametrize(
    "flaw", [{"coherence_time": "1 s"}, {"pulse_error": 0.1}, {"gate_error": 0.2}], ids=str
)
def test_each_flaw_costs_the_predicted_contrast(preset, flaw):
    clean = {"readout": "bits", "readout_error_0": 0.0, "readout_error_1": 0.0}
    platform = PERFECT | clean | {"herald_probability": 1.0} | flaw
    # The prediction for pulse errors holds once noise has scrambled each qubit's own phase.
    noise = {"noise": [{"name": "uniform", "values": [1, 1, 1], "std": "1.5 nT"}]}
    bench = Bench(chain(3, preset, "100 ms", "0 nT", **platform) | noise)
    run = bench.run([0.3, -0.7, 0.4], cycles=3)
    predicted = predict(bench.sequencer, run).contrast
    bits = bench.lab.play(np.full(10_000, bench.load(bench.program(run))), 0, seed=1)
    parity = np.prod([1 - 2 * bits[f"q{j}"] for j in range(3)], axis=0).mean()
    assert predicted < 0.9
    assert parity == pytest.approx(predicted, abs=0.04)


@pytest.mark.parametrize("n", [4, 5, 6])
def test_the_linear_cost_engine_agrees_with_the_exact_one(n, monkeypatch):
    def played(exact_up_to):
        monkeypatch.setattr(gates, "EXACT_GATE_QUBITS", exact_up_to)
        bench = Bench(chain(n, "ca40", "1 ms", "2 nT", **NO_DEPHASING))
        return bench.phasor(bench.run(np.linspace(-1, 0.8, n)))

    assert played(0) == pytest.approx(played(6), abs=1e-3)


@pytest.mark.parametrize("exact_up_to", [0, 6])
def test_sampled_bits_follow_the_probabilities(exact_up_to, monkeypatch):
    monkeypatch.setattr(gates, "EXACT_GATE_QUBITS", exact_up_to)
    tables = chain(4, "ideal", "1 ms", "2 nT")
    tables["simulation"]["platform"] = {"pi_time": ["2.5 ns", "1.7 ns", "2 ns", "3 ns"]}
    bench = Bench(tables)
    place = bench.load(bench.program(bench.run([1, 0.2, -1, 0.5]), 0.4))
    bits = bench.lab.play(np.full(40_000, place), 0, seed=3)
    seen = np.bincount([8, 4, 2, 1] @ np.array(list(bits.values())), minlength=16)
    chances = bench.lab.probabilities(place)
    assert stats.chisquare(seen, 40_000 * chances / chances.sum()).pvalue > 1e-3
    assert stats.chisquare(seen).pvalue < 1e-100


@pytest.mark.parametrize("n", [4, 8])
def test_a_gate_of_the_wrong_length_loses_contrast(n):
    tables = chain(n, "ca40", "1 ms", "0 nT", **NO_DEPHASING)
    tables["simulation"]["platform"] = {"gate_time": "75 us"}
    bench = Bench(tables)
    assert 0.3 < abs(bench.phasor(bench.run(np.zeros(n)), 500)) < 0.95


def test_photon_counts_are_poissonian():
    bench = Bench(chain(2, "ca40", "1 ms", "0 nT", **PERFECT, readout_error_0=0.0))
    program = bench.templates.build(bench.sequencer.reference(0), "x").create_program()
    counts = bench.lab.play(np.full(20_000, bench.load(program)), 0, seed=1)["q1"]
    assert counts.mean() == pytest.approx(30, abs=0.15)
    assert counts.var() == pytest.approx(30, abs=1.2)


@pytest.mark.parametrize("channel", ["pump", "entangle", "detect", "q2_i"])
def test_an_unplugged_channel_ruins_the_fringe(channel):
    bench = Bench(chain(4, "ca40", "1 ms", "0 nT", **PERFECT))
    traces = render(bench.program(bench.run([1, 0, -1, 0])), bench.lab.channels)
    places = (
        bench.lab.add(traces),
        bench.lab.add(traces | {channel: Trace(np.zeros(1), np.zeros(0))}),
    )
    whole, broken = (bench.lab.play(np.full(2000, place), 0, 1) for place in places)
    assert np.prod([1 - 2 * (c < 10) for c in whole.values()], axis=0).mean() > 0.95
    signs = np.array([1 - 2 * (c < 10) for c in broken.values()])
    assert abs(signs.prod(axis=0).mean()) < 0.1 or signs.std() == 0


def test_a_shots_luck_does_not_depend_on_its_block():
    bench = Bench(example("yb-moving-noise"))
    places = [bench.load(bench.program(bench.run(k, 2))) for k in ([1, 0, -1, 0, 0], [0.5] * 5)]
    order, times = np.resize(places, 300), 40 + 0.03 * np.arange(300)
    whole = bench.lab.play(order, 1000, 5, times)["q3"]
    parts = [
        bench.lab.play(order[a:b], 1000 + a, 5, times[a:b])["q3"] for a, b in [(0, 7), (7, 300)]
    ]
    assert np.array_equal(whole, np.concatenate(parts))
    assert not np.array_equal(whole, bench.lab.play(order, 1000, 6, times)["q3"])


def test_a_long_dipolar_chain_is_refused():
    bench = Bench(chain(11, "nv-room", "50 us", "0 nT"))
    with pytest.raises(InputError, match="up to 10 qubits"):
        bench.lab.probabilities(bench.load(bench.program(bench.run(np.ones(11)))))

"""The predicted contrast and the warning of bias, judged by the simulated lab."""

import copy
import re

import numpy as np
import pytest
from scipy.special import j0

from dfs_drivers.simulated import gates
from dfs_pulses.sequencing.contrast import best_run, biases, ceiling, gate_warnings, predict
from support import PERFECT, PLACES, Bench, chain, three_ions, twelve_ions

TWELVE_IONS = twelve_ions(**PERFECT)
INNER = (PLACES[5] - PLACES[3] - PLACES[2] - PLACES[1] - PLACES[0]) / -PLACES[4]
CUBIC_VERTEX = np.array([1, INNER, -1, -1, -1, -1, 1, 1, 1, 1, -INNER, -1])


def bias_warnings(sequencer, runs):
    return [bias.warning for bias in biases(sequencer, runs)]


def with_noise(tables, index, **keys):
    tables = copy.deepcopy(tables)
    tables["noise"][index] |= keys
    return tables


def measured(bench, run, shots):
    """C exp(i bias), as a campaign sees it: half of its shots play -k at -θ."""
    opposite = bench.sequencer.run(-run.vertex, run.time, run.cycles)
    fringe = (bench.phasor(run, shots) + np.conj(bench.phasor(opposite, shots))) / 2
    return fringe * np.exp(
        -1j * bench.phase(run.k - opposite.k) / 2 * bench.sequencer.waveform_factor
    )


def mean_parity(bench, run, shots):
    """At θ = 0, from sampled bits. That is far quicker for many qubits."""
    counts = bench.lab.play(np.full(shots, bench.load(bench.program(run))), 0, seed=1)
    return np.prod([np.where(c > 10, 1, -1) for c in counts.values()], axis=0).mean()


def test_cycles_restore_what_stated_hum_would_take():
    bench = Bench(with_noise(TWELVE_IONS, 0, hum={"50 Hz": "1.8 nT"}))
    single = bench.run(CUBIC_VERTEX)
    run, prediction = best_run(bench.sequencer, CUBIC_VERTEX, 0.02)
    assert predict(bench.sequencer, single).contrast < 0.5
    assert prediction.contrast > 0.99
    assert not prediction.fragile
    for played in (single, run):
        expected = predict(bench.sequencer, played)
        signed = expected.contrast * (-1) ** expected.inverted
        assert mean_parity(bench, played, 10_000) == pytest.approx(signed, abs=0.045)


@pytest.mark.parametrize(("peak", "inverted", "fragile"), [(1, 0, 0), (3.5, 1, 1), (7, 0, 1)])
def test_lines_of_one_frequency_add_up_inside_the_bessel_function(peak, inverted, fragile):
    tables = chain(1, "ideal", "7 ms", "0 nT")
    tables["noise"] = [
        {"name": "a", "values": [1], "hum": {"50 Hz": f"{peak + 2} nT"}},
        {"name": "b", "values": [-1], "hum": {"50 Hz": "2 nT", "150 Hz": "1 nT"}},
    ]
    bench = Bench(tables)
    prediction = predict(bench.sequencer, bench.run([1]))
    first, third = (2 * 28 / f * np.sin(np.pi * f * 7e-3) for f in (50, 150))
    assert prediction.contrast == pytest.approx(abs(j0(peak * first) * j0(third)), rel=1e-4)
    assert (prediction.inverted, prediction.fragile) == (inverted, fragile)


def test_the_first_lobe_is_preferred_to_a_higher_one_beyond_it():
    tables = chain(2, "ca40", "20 ms", "0 nT", **PERFECT | {"pulse_error": 0.25})
    tables["noise"] = [{"name": "mains", "values": [1, 1], "hum": {"50 Hz": "1.6 nT"}}]
    sequencer = Bench(tables).sequencer
    tried = [predict(sequencer, sequencer.run(np.zeros(2), 0.02, 2**p)) for p in range(7)]
    assert max(tried, key=lambda prediction: prediction.contrast).fragile
    assert not best_run(sequencer, np.zeros(2), 0.02)[1].fragile


@pytest.mark.parametrize("k", [[1, -1], [0.5, 0], [0, 0]])
def test_t2_star_takes_only_from_what_no_echo_protects(k):
    times = ["12 us", "20 us"]
    bench = Bench(chain(2, "nv-room", "10 us", "0 nT", dephasing_time=times, **PERFECT))
    expected = np.exp(-((k[0] * 10 / 12) ** 2) - (k[1] * 10 / 20) ** 2)
    assert predict(bench.sequencer, bench.run(k)).contrast == pytest.approx(expected, abs=1e-3)
    assert bench.phasor(bench.run(k), 3000).real == pytest.approx(expected, abs=0.03)


def test_slow_noise_during_a_dipolar_preparation_is_counted():
    tables = chain(3, "nv-room", "5 us", "0 nT", **PERFECT)
    noise = {"std": "300 nT", "correlation_time": "2 ms"}
    bench = Bench(tables | {"noise": [{"name": "uniform", "values": [1, 1, 1], **noise}]})
    run = bench.run([1, -1, 0])
    predicted = predict(bench.sequencer, run).contrast
    assert predicted < 0.7
    assert bench.phasor(run, 3000).real == pytest.approx(predicted, abs=0.04)


@pytest.mark.parametrize("moving", [{}, {"correlation_time": "100 ms"}])
def test_uncertain_couplings_cost_the_mean_contrast_of_such_labs(moving):
    tables = with_noise(TWELVE_IONS, 1, std="20 nT", **moving)
    del tables["noise"][0]
    tables["array"]["position_std"] = "150 nm"
    tables["platform"] |= {"sensitivity_std": 0.004}
    bench, generator = Bench(tables), np.random.default_rng(0)
    run, places = bench.run(CUBIC_VERTEX, 16), np.array(tables["array"]["positions"])
    labs = (places + 0.15 * generator.normal(size=(300, 12))) / 40
    labs *= 1 + 0.004 * generator.normal(size=labs.shape)
    tau = 1e8 if moving else None
    variances = [run.filter.shared_variance(2 * np.pi * 28e-9 * 20 * lab, tau) for lab in labs]
    losses = predict(bench.sequencer, run).losses
    assert losses["uncertain couplings"] > 0.1
    found = np.exp(-losses["uncertain couplings"] - losses["noise"])
    assert found == pytest.approx(np.mean(np.exp(-np.array(variances) / 2)), abs=0.04)


def test_no_run_beats_the_ceiling():
    tables = with_noise(three_ions(**PERFECT), 1, hum={"50 Hz": "1 nT"})
    tables["platform"] = {"preset": "ca40", "dephasing_time": "1 s"}
    sequencer = Bench(tables).sequencer
    signs = np.random.default_rng(0).uniform(-1, 1, (20, 3)) * [[0], *[[1]] * 19]
    assert max(best_run(sequencer, k, 0.08)[1].log_contrast for k in signs) < ceiling(
        sequencer, 0.08
    )
    tables["noise"] = []
    quiet = Bench(tables).sequencer
    best = best_run(quiet, np.zeros(3), 0.08)[1].log_contrast
    assert best == pytest.approx(ceiling(sequencer, 0.08), abs=1e-4)


@pytest.mark.parametrize("mean", ["0 nT", "5.6 nT"])
def test_noise_during_the_gate_costs_three_ions_contrast_and_biases_nothing(mean):
    bench = Bench(with_noise(three_ions(**PERFECT), 1, mean=mean))
    run = bench.run([1, -1, 1])
    fringe, predicted = measured(bench, run, 4000), predict(bench.sequencer, run).contrast
    assert predicted < 0.6
    assert abs(fringe) == pytest.approx(predicted, rel=0.05)
    assert abs(np.angle(fringe)) < 0.02
    assert bias_warnings(bench.sequencer, [run]) == []


@pytest.mark.parametrize("mean", ["0 nT", "5.6 nT"])
def test_twelve_ions_are_not_warned_of_a_bias(mean):
    bench = Bench(with_noise(TWELVE_IONS, 1, mean=mean))
    run = bench.run(CUBIC_VERTEX)
    assert measured(bench, run, 8) == pytest.approx(
        predict(bench.sequencer, run).contrast, abs=2e-3
    )
    assert bias_warnings(bench.sequencer, [run]) == []


@pytest.mark.parametrize(
    ("preset", "time", "frequency", "harmless", "harmful", "pulse"),
    [
        ("ca40", "1 ms", None, 50, 300, "the entangling gate.*gate_time"),
        ("nv-cryo", "5 us", None, 40_000, 200_000, "a flip.*pi_time"),
        ("nv-cryo", "10 us", "2 MHz", 5_000, 30_000, "a flip.*pi_time"),
    ],
)
def test_a_bias_is_warned_of_where_the_lab_shows_one(
    preset, time, frequency, harmless, harmful, pulse
):
    def judged(reach):
        k = [1, -0.4] if frequency else [1, -1, 0.3, 1]
        tables = chain(len(k), preset, time, "0 nT", **PERFECT)
        tables["signal"][0]["range"] = f"{reach} nT"
        tables["sensing"] |= {"frequency": frequency} if frequency else {}
        bench = Bench(tables)
        run, biases = bench.run(k), []
        for share in (0.79, 0.96):
            bench.lab.truth = np.array([reach * share])
            biases.append(abs(np.angle(measured(bench, run, 1))))
        return max(biases), bias_warnings(bench.sequencer, [run])

    bias, warnings = judged(harmless)
    assert bias < 0.02
    assert warnings == []
    bias, (warning,) = judged(harmful)
    assert bias > 0.02
    assert re.search(pulse, warning)
    assert "the signal 'a'" in warning


def test_a_steady_noise_that_turns_the_fringe_over_is_named():
    noise = {"name": "constant", "values": [1] * 4, "std": "5 nT", "mean": "300 nT"}
    bench = Bench(chain(4, "ca40", "10 ms", "0 nT", **PERFECT) | {"noise": [noise]})
    run = bench.run([1, -1, -1, 1])
    assert measured(bench, run, 300) == pytest.approx(
        -predict(bench.sequencer, run).contrast, abs=0.02
    )
    (warning,) = bias_warnings(bench.sequencer, [run])
    assert "the entangling gate, the noise 'constant'" in warning


@pytest.mark.parametrize("n", [7, 8])
def test_the_loss_in_a_large_gate_is_estimated(n, monkeypatch):
    tables = chain(n, "ca40", "10 ms", "0 nT", gate_time="200 us", **PERFECT)
    tables["noise"] = [{"name": "uniform", "values": [1] * n, "std": "8 nT"}]
    monkeypatch.setattr(gates, "EXACT_GATE_QUBITS", n)
    bench = Bench(tables)
    k = np.array([1, 1, 1, -1, -1, -1, 0.6, -0.6] if n == 8 else [1, 1, 1, -1, -1, -0.4, -0.6])
    lost = 1 - bench.phasor(bench.run(k), 1000).real
    (warning,) = gate_warnings(bench.sequencer)
    assert int(warning.split("%")[0].split()[-1]) / 100 == pytest.approx(lost, abs=0.04)
    tables["noise"][0]["std"] = "2 nT"
    assert gate_warnings(Bench(tables).sequencer) == []


@pytest.mark.parametrize(("frequency", "biased"), [(30, True), (40, False)])
def test_a_signal_that_disturbs_a_dipolar_gate_is_warned_of(frequency, biased):
    tables = chain(2, "nv-room", f"{5 / frequency} ms", "200 nT", **PERFECT)
    tables["sensing"]["frequency"] = f"{frequency} kHz"
    tables["signal"][0]["range"] = "200 nT"
    bench = Bench(tables)
    run, biases = bench.run([1, -0.5]), []
    for amplitude in (150, 200):
        bench.lab.truth = np.array([amplitude])
        biases.append(abs(np.angle(measured(bench, run, 1))))
    assert (max(biases) > 0.02) == biased
    warnings = bias_warnings(bench.sequencer, [run])
    assert ["the dipolar gate, the signal 'a'" in text for text in warnings] == [True] * biased

"""Lock-in trains, judged by QuTiP and by integrating their signs numerically."""

import itertools

import numpy as np
import pytest

from dfs_pulses import InputError
from dfs_pulses.sequencing.contrast import best_run, ceiling, predict
from qutip_reference import Reference
from support import PERFECT, Bench, chain

DETUNINGS = np.array([1.0, -0.6, 0.3])
NOISE = np.array([1.0, 0.8, 1.3])
# preset, frequency, periods, further keys of the platform
LABS = {
    "ions": ("ca40", 1e3, 3, {}),
    "ions, with a gate of half a period": ("ca40", 8.3e3, 4, {"pi_time": ["4 us", "3 us"]}),
    "three ions": ("ca40", 500, 2, {}),
    "dipolar NV": ("nv-room", 500e3, 5, {}),
    "dipolar NV, digital": ("nv-room", 370e3, 6, {"drive": "digital"}),
    "dipolar NV, shaped on a carrier": (
        "nv-room",
        410e3,
        3,
        {"pulse_shape": "hann", "intermediate_frequency": "70 MHz"},
    ),
    "three dipolar NV": ("nv-room", 200e3, 4, {"dipolar_coupling": ["8.3 kHz", "5 kHz"]}),
    "heralded NV": ("nv-cryo", 2.3e6, 9, {}),
}


def lock_in(n, preset, frequency, periods, **platform):
    tables = chain(n, preset, f"{periods / frequency} s", "0 nT", **PERFECT | platform)
    tables["sensing"]["frequency"] = f"{frequency} Hz"
    tables["noise"] = [{"name": "stray", "values": np.resize(NOISE, n).tolist()}]
    return tables


def protected(n):
    """A vertex that the noise does not see."""
    return np.array([-0.8, 1]) if n == 2 else np.array([1, -1, -0.2 / 1.3])


def parity(bench, run, theta, shifts, tones):
    reference = Reference(bench.program(run, theta), bench.config.platform)
    signs = [(-1) ** index.bit_count() for index in range(2**bench.config.qubits)]
    return signs @ reference.probabilities(shifts, oscillating=tones)


@pytest.mark.parametrize("lab", LABS)
def test_the_parity_is_qutips_under_detunings_and_noise_at_the_same_frequency(lab):
    preset, frequency, periods, platform = LABS[lab]
    n = 3 if lab.startswith("three") else 2
    bench = Bench(lock_in(n, preset, frequency, periods, **platform))
    radian = frequency / periods  # the shift in rad/s that turns a qubit by 1 rad in the window
    signal = np.array([-0.5, 0.9, 0.2])[:n] * radian
    # Either would turn an unprotected qubit by radians. The slow ion gate allows no more.
    strength = 0.5 if "half a period" in lab else 2
    tones = [(signal, frequency, 0.0), (strength * NOISE[:n] * radian, frequency, 1.0)]
    for sign, theta in [(1, np.pi / 2), (-1, np.pi)]:
        run = bench.run(sign * protected(n))
        phase = signal @ run.k * run.time * bench.sequencer.waveform_factor
        expected = predict(bench.sequencer, run).contrast * np.cos(phase + theta)
        found = parity(bench, run, theta, strength * DETUNINGS[:n] * radian, tones)
        assert found == pytest.approx(expected, abs=1e-3)
        assert abs(phase) > 0.4


def test_a_dipolar_gate_that_cannot_be_fitted_to_the_period_is_made_up_for():
    frequency = 30e3  # each half of the gate's echo lasts one and a half periods
    tables = lock_in(2, "nv-room", frequency, 12)
    tables["noise"][0] |= {"unit": "nT", "hum": {"30 kHz": "100 nT"}}
    bench = Bench(tables)
    run = bench.run(protected(2))
    noise = 100 * bench.config.noise_coupling[0]
    found = [
        parity(bench, run, 0, [0, 0], (noise, frequency, phase))
        for phase in np.arange(6) * np.pi / 3
    ]
    prediction = predict(bench.sequencer, run)
    assert np.mean(found) == pytest.approx(prediction.contrast, abs=0.01)
    assert prediction.losses["fields during pulses"] > 0.01


@pytest.mark.parametrize("seed", range(24))
def test_every_k_is_played_at_one_scale_without_collisions(seed):
    generator = np.random.default_rng(seed)
    k = [generator.choice([-1, 1, 0, *generator.uniform(-1, 1, 3)]) for _ in range(1 + seed % 5)]
    preset, flip = [("ca40", 4e3), ("yb171", 1e4), ("nv-cryo", 40), ("nv-room", 40)][seed % 4]
    flips_a_period, periods = 6 * 50 ** generator.random(), int(generator.integers(2, 41))
    frequency = 1e9 / (flip * flips_a_period)
    bench = Bench(lock_in(len(k), preset, frequency, 60))
    sequencer, grid = bench.sequencer, bench.sequencer.controls.grid
    time = max(periods / frequency, sequencer.shortest_time)
    run, full = sequencer.run(np.array(k, float), time), sequencer.run(np.ones(len(k)), time)
    tick = 2 * np.pi * frequency * grid / 1e9
    assert np.abs(run.leak - full.k.mean() * np.array(k)).max() < 3 * tick
    assert np.abs(run.steady).max() <= grid / 2e9 * 1.001
    assert predict(sequencer, run).log_contrast <= ceiling(sequencer, time)
    pulses = sequencer.schedule(run, 0.3).pulses
    for qubit in range(len(k)):
        own = sorted((p.start, p.end) for p in pulses if p.qubit == qubit)
        assert all(end <= start for (_, end), (start, _) in itertools.pairwise(own))
        assert not np.any(np.array(own) % grid)


def test_the_window_opens_whole_periods_after_sync_and_the_flips_are_xy8():
    bench = Bench(lock_in(2, "nv-room", 500e3, 8, delays={"sync": "130 ns", "q1": "300 ns"}))
    run = bench.run([1, -0.3])
    pulses = bench.sequencer.schedule(run, 0.0).pulses
    assert (run.window_start - pulses[0].start) % 2000 == 0
    axes = "".join("xy"[bool(p.phase)] for p in pulses if p.role == "flip" and p.qubit == 0)
    assert axes == "xyxyyxyxxyxyyxy"
    assert run.k[0] > 0.99


def test_rounding_keeps_the_listed_noise_out_of_both_quadratures():
    n, frequency = 12, 3100.0
    bench = Bench(lock_in(n, "ca40", frequency, 20, grid="500 ns"))
    noise, k = np.resize(NOISE, n), np.cos(np.arange(n) ** 2) * 0.7
    run = bench.run(k - noise * (noise @ k) / (noise @ noise))
    errors = run.leak - run.vertex * (run.k @ run.vertex) / (run.vertex @ run.vertex)
    assert abs(noise @ run.leak) < np.linalg.norm(errors) / 5


def test_times_are_whole_periods():
    sequencer = Bench(lock_in(2, "nv-room", 300e3, 10)).sequencer
    assert sequencer.allowed_time(10e-6) == pytest.approx(10e-6)  # though 10e-6 * 3e5 may be < 3
    assert sequencer.allowed_time(13e-6) == pytest.approx(10e-6)
    assert sequencer.shortest_time == pytest.approx(2 / 300e3)
    assert best_run(sequencer, protected(2), 13e-6)[0].time == pytest.approx(10e-6)
    assert np.abs(sequencer.echo().leak).max() < 2e-3


@pytest.mark.parametrize(
    ("preset", "frequency", "periods", "platform", "message"),
    [
        ("ca40", 1e3, 5, {"simultaneous": False}, "simultaneous = false"),
        ("ca40", 60e3, 5, {}, r"too high for flips of 4000 ns.*4\.95e\+04 Hz"),
        ("ca40", 1e3, 1.9, {}, r"fewer than 2 periods.*at least 0\.002 s"),
        ("nv-room", 1e6, 600, {}, "needs 1200 flips of each qubit"),
        ("nv-room", 5e3, 2, {}, "cannot make up for what the preparation senses"),
    ],
)
def test_what_cannot_work_is_refused(preset, frequency, periods, platform, message):
    with pytest.raises(InputError, match=rf"{message}"):
        Bench(lock_in(5, preset, frequency, periods, **platform))


@pytest.mark.parametrize("stage", ["prepare", "flip", "analysis"])
def test_a_labs_own_coherent_stage_is_refused(stage):
    from qupulse.pulses import ConstantPT
    from qupulse.serialization import FilesystemBackend, PulseStorage

    levels = {"entangle": 1} if stage == "prepare" else {"i": "cos(phase)", "q": "sin(phase)"}
    PulseStorage(FilesystemBackend("."))["own"] = ConstantPT(4000, levels, identifier="own")
    with pytest.raises(InputError, match=rf"sensing\.frequency.*platform\.stages\.{stage}"):
        Bench(lock_in(2, "ca40", 1e3, 5, stages={stage: "own.json"}))


@pytest.mark.parametrize("n", [2, 4])
def test_a_wrong_pi_time_shifts_the_phase_by_no_more_than_the_manual_says(n):
    def phase(periods, error):
        tables = lock_in(n, "ca40", 1e3, periods, pi_time="4 us")
        tables["simulation"]["platform"] = {"pi_time": f"{4 * (1 + error)} us"}
        bench = Bench(tables)
        plus, minus = (bench.phasor(bench.run(sign * np.ones(n))) for sign in (1, -1))
        return np.angle(plus * minus.conjugate()) / 2

    worst = max(abs(phase(periods, 0.05) - phase(periods, 0)) for periods in range(4, 8))
    assert 0.5 < worst / (n * (np.pi * 0.05) ** 2) < 1

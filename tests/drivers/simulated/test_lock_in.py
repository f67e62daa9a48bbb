"""Oscillating fields, on decoupling trains that are built here and not by the sequencer."""

import math
from itertools import pairwise

import numpy as np
import pytest
from qupulse.pulses import ConstantPT, SequencePT
from scipy.special import j0

from dfs_drivers.common.traces import Trace, render
from dfs_drivers.simulated import SimulatedLab, gates
from dfs_pulses import InputError, load_config
from qutip_reference import Reference
from support import PERFECT, chain

XY8 = "iqiqqiqi"
ON_TIME = {"gate_time": "189.9 us"}  # a heralded state is then ready just as the window opens


def lock_in(n, preset, hertz, field, simulation=(), **platform):
    tables = chain(n, preset, "1 ms", field, **PERFECT, **platform)
    tables["simulation"] |= dict(simulation)
    config = load_config(tables).model_copy(update={"frequency": hertz})
    return config, SimulatedLab(config)


def preparation(platform, start):
    """(channel, start, length) of the pulses that make a GHZ state."""
    n, flip = platform.qubits, round(platform.pi_time[0] * 1e9)
    if platform.preparation != "dipolar":
        gate, quarter = round(platform.gate_time * 1e9), round(platform.global_pi_time * 1e9 / 2)
        odd = platform.preparation == "ms" and n % 2
        return [("entangle", start, gate), *[("global", start + gate, quarter)] * odd]
    pulses = [("q0_q", start, flip // 2)]
    for target, coupling in enumerate(platform.dipolar_coupling, start=1):
        start, wait = sum(pulses[-1][1:]), round(1e9 / 4 / coupling)
        pulses.append((f"q{target}_q", start, flip // 2))
        pulses += [(f"q{j}_i", start + wait, flip) for j in range(target + 1)]
        pulses.append((f"q{target}_i", start + 2 * wait + flip // 2, flip // 2))
    return pulses


def train(config, flips, lags, sync=0):
    """A shot in which qubit j flips every half period, late by lags[j] of a half period."""
    platform, half = config.platform, round(1e9 / config.frequency / 2)
    flip, pump = round(platform.pi_time[0] * 1e9), round(platform.pump_time * 1e9)
    pulses = [("sync", sync, 100), (platform.pump_channel, 100, pump)]
    pulses += preparation(platform, 100 + pump)
    opens = math.ceil(max(start + length for _, start, length in pulses) / (2 * half)) * 2 * half
    closes = opens + (flips + 1) * half
    for j, lag in enumerate(lags):
        starts = opens + np.round((np.arange(1, flips + 1) + lag) * half) - flip // 2
        pulses += [(f"q{j}_{XY8[i % 8]}", int(start), flip) for i, start in enumerate(starts)]
        pulses.append((f"q{j}_{'i' if j else 'q'}", closes, flip // 2))
    detection = round(platform.detection_time * 1e9)
    pulses += [(name, closes + flip, detection) for name in (platform.detect_channel, "count")]
    pieces = []
    for a, b in pairwise(sorted({0} | {t for _, s, length in pulses for t in (s, s + length)})):
        on = {name for name, start, length in pulses if start <= a < start + length}
        pieces.append(ConstantPT(b - a, {name: float(name in on) for name in platform.channels}))
    return SequencePT(*pieces).create_program()


def chances(lab, program, shots=1):
    return lab.probabilities(lab.add(render(program, lab.channels)), shots)


CASES = {  # qubits, preset, Hz, peak field, detuning in Hz, flips
    "ions": (2, "ca40", 1e4, "300 nT", 5e3, 24),
    "ions, odd": (3, "ca40", 2e3, "100 nT", 2e3, 8),
    "ions, with flips a third of the time": (4, "ca40", 4e4, "400 nT", 4e3, 16),
    "dipolar NV": (3, "nv-room", 1e6, "20 uT", 3e5, 16),
    "dipolar NV, long": (2, "nv-room", 5e5, "2 uT", 3e5, 256),
    "heralded NV, long": (2, "nv-cryo", 1e6, "30 uT", 1e6, 256),
}


@pytest.mark.parametrize("case", CASES)
def test_an_oscillating_signal_agrees_with_qutip(case):
    n, preset, hertz, field, detuning, flips = CASES[case]
    detunings = detuning * np.cos(np.arange(n))
    config, lab = lock_in(n, preset, hertz, field, {"detunings": [f"{d} Hz" for d in detunings]})
    program = train(config, flips, [0, 0.27, 0.01, -0.4][:n])
    reference, signal = Reference(program, config.platform), lab.truth @ config.signal_coupling
    expected = reference.probabilities(2 * np.pi * detunings, oscillating=(signal, hertz, 0.0))
    found = chances(lab, program)
    assert np.abs(found - expected).max() < 5e-4
    lab.truth = 0 * lab.truth
    assert np.abs(found - chances(lab, program)).max() > 0.02


def coherence(chances):
    return chances @ [(-1) ** index.bit_count() for index in range(len(chances))]


@pytest.mark.parametrize(("sync", "delay"), [(0, 0), (20_000, 0), (0, 20_000)])
def test_the_signal_is_locked_to_sync_as_it_arrives(sync, delay):
    """Flips that are late by δ couple with (2/π) cos δ; here it is the source that is late."""
    late = {"platform": {"delays": {"sync": f"{delay} ns"}}}
    config, lab = lock_in(1, "nv-cryo", 1e4, "10 nT", late, **ON_TIME)
    window, angle = 16 / 2e4, 2 * np.pi * 1e4 * (sync + delay) / 1e9
    phase = lab.truth[0] * config.signal_coupling[0, 0] * window * 2 / np.pi * np.cos(angle)
    found = coherence(chances(lab, train(config, 15, [0], sync)))
    assert abs(found) == pytest.approx(np.cos(phase), abs=1e-4)


def test_the_source_switches_an_oscillating_signal():
    tables = chain(1, "nv-cryo", "1 ms", "20 nT", **PERFECT, **ON_TIME)
    tables["sensing"] |= {"chop": True, "frequency": "10 kHz"}
    lab = SimulatedLab(config := load_config(tables))
    traces = render(train(config, 15, [0]), lab.channels)
    traces["source"] = Trace(np.array([0, 3e5, 7e5]), np.array([0.0, 1.0]))
    phase = 20 * config.signal_coupling[0, 0] * 400e-6 * 2 / np.pi
    assert abs(coherence(lab.probabilities(lab.add(traces)))) == pytest.approx(np.cos(phase), 1e-4)


def with_hum(hertz, phase, **sensing):
    tables = chain(1, "nv-cryo", "1 ms", "0 nT", **PERFECT, **ON_TIME)
    tables["sensing"] |= {"frequency": "10 kHz", **sensing}
    tables["noise"] = [{"name": "b", "values": [1], "std": "1 uT", "hum": {hertz: "15 nT"}}]
    tables["simulation"]["hum_phase"] = f"{phase} rad"
    config = load_config(tables)
    return config, SimulatedLab(config), 15 * config.noise_coupling[0, 0] * 16 / 2e4 * 2 / np.pi


@pytest.mark.parametrize(("phase", "sync"), [(0, 0), (1, 0), (1, 10_000)])
def test_hum_at_the_signals_frequency_is_locked_to_sync(phase, sync):
    config, lab, swing = with_hum("10 kHz", phase)
    found = coherence(chances(lab, train(config, 15, [0], sync), 200))
    angle = phase - 2 * np.pi * 1e4 * sync / 1e9
    assert abs(found) == pytest.approx(np.cos(swing * np.cos(angle)), abs=2e-3)


def test_hum_beside_the_signals_frequency_has_a_random_phase():
    config, lab, swing = with_hum("10.001 kHz", 0)
    found = coherence(chances(lab, train(config, 15, [0]), 20_000))
    assert abs(found) == pytest.approx(j0(swing), abs=0.01)


def test_the_sources_pickup_goes_off_with_the_source():
    config, lab, swing = with_hum("10 kHz", 0, chop=True)
    traces = render(train(config, 15, [0]), lab.channels)
    traces["source"] = Trace(np.array([0, 3e5, 7e5]), np.array([0.0, 1.0]))
    found = coherence(lab.probabilities(lab.add(traces), 200))
    assert abs(found) == pytest.approx(np.cos(swing / 2), abs=2e-3)


@pytest.mark.parametrize("n", [4, 5, 6])
def test_the_linear_cost_gate_follows_an_oscillating_field(n, monkeypatch):
    def phasor(exact_up_to, field):
        monkeypatch.setattr(gates, "EXACT_GATE_QUBITS", exact_up_to)
        parts = []
        for offset in ("0 rad", "90 deg"):
            tables = chain(n, "ca40", "1 ms", field, **PERFECT)
            tables["signal"][0]["values"] = [1] * n
            tables["simulation"]["phase_offset"] = offset
            config = load_config(tables).model_copy(update={"frequency": 1e4})
            parts.append(coherence(chances(SimulatedLab(config), train(config, 1, [0] * n))))
        return complex(*parts)

    first_order, exact = (np.angle(phasor(up_to, "2 nT") / phasor(0, "0 nT")) for up_to in (0, 6))
    assert first_order == pytest.approx(exact, rel=2e-3)


def test_a_shot_without_sync_is_refused():
    config, lab = lock_in(2, "ca40", 1e4, "1 nT")
    traces = render(train(config, 8, [0, 0]), set(lab.channels) - {"sync"})
    with pytest.raises(InputError, match="wire the channel `sync`"):
        lab.add(traces)

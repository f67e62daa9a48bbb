"""Several groups in a shot, on pulses that are laid out here and not by the sequencer."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from qupulse.pulses import ConstantPT, SequencePT
from scipy import stats

from dfs_drivers.common.traces import Trace, render
from dfs_drivers.simulated import SimulatedLab, gates, simulate
from dfs_drivers.simulated.waveforms.sampling import sample
from dfs_pulses import InputError, load_config
from dfs_pulses.instruments import Block
from qutip_reference import qutip
from support import PERFECT, Bench, chain

BITS = {"readout": "bits", "readout_error_0": 0.0, "readout_error_1": 0.0}
PRESETS = {"ms": "ca40", "heralded": "nv-cryo", "dipolar": "nv-room", "product": "ca40"}
WINDOW = 200_000  # ns
MIXED = [[0, 2, 5], [1, 4], [3]]  # of seven qubits, so that qubit 6 sits out
NEIGHBOURS = [[0, 1, 2], [3, 4], [5]]


class Rig:
    """A lab, and one shot for these `groups`, as a list of (channel, start, length) in ns."""

    def __init__(self, preparation, groups, auto, n=7, field="0 nT", simulation=(), **platform):
        platform = PERFECT | BITS | {"herald_probability": 1.0} | platform
        platform |= {"preparation": preparation, "groups": "auto" if auto else groups}
        tables = chain(n, PRESETS[preparation], "1 ms", field, **platform)
        tables["noise"] = [{"name": "b", "values": [1] * n}]
        tables["simulation"] |= dict(simulation)
        self.config = load_config(tables)
        self.platform, self.lab = self.config.platform, SimulatedLab(self.config)
        self.groups, self.auto = groups, auto

    def pulses(self, groups=None, flips=None):
        """Qubit j flips after flips[j] of the window. Gates are listed in `self.gates` too."""
        platform, groups = self.platform, groups or self.groups
        pump, flip = round(platform.pump_time * 1e9), round(platform.pi_time[0] * 1e9)
        pulses, self.gates = [("sync", 0, 100), (platform.pump_channel, 100, pump)], []
        start = now = 100 + pump
        joint = [g for g in groups if len(g) > 1 and platform.preparation != "product"]
        for number, group in enumerate(joint):
            pulses += self._entangling(group, number, now + 10 if self.auto else start)
            now = max(begin + length for _, begin, length in pulses)
        if "herald" in platform.channels:
            pulses.append(("herald", start, now - start))
        alone = [j for group in groups if group not in joint for j in group]
        pulses += [(f"q{j}_q", now, flip // 2) for j in alone]
        closes = now + flip + WINDOW
        for j in (j for group in groups for j in group):
            share = 0.2 + 0.1 * j if flips is None else flips[j]
            pulses.append((f"q{j}_i", now + flip // 2 + round(share * WINDOW), flip))
            pulses.append((f"q{j}_q", closes + flip, flip // 2))
        detection = round(platform.detection_time * 1e9)
        lines = platform.detect_channel, "count"
        return pulses + [(line, closes + 2 * flip, detection) for line in lines]

    def _entangling(self, group, number, start):
        platform = self.platform
        if platform.preparation == "dipolar":
            flip, wait = (
                round(platform.pi_time[0] * 1e9),
                round(0.25e9 / platform.dipolar_coupling[0]),
            )
            pulses = [(f"q{group[0]}_q", start, flip // 2)]
            for target in group[1:]:
                start = sum(pulses[-1][1:])
                pulses.append((f"q{target}_q", start, flip // 2))
                pulses += [(f"q{j}_i", start + wait, flip) for j in group if j <= target]
                pulses.append((f"q{target}_i", start + 2 * wait + flip // 2, flip // 2))
            return pulses
        name, gate = "" if self.auto else number, round(platform.gate_time * 1e9)
        quarter = round(platform.global_pi_time * 1e9 / 2)
        quarter *= platform.preparation == "ms" and len(group) % 2
        self.gates.append((group, start, gate, quarter))
        pulses = [(f"entangle{name}", start, gate), (f"global{name}", start + gate, quarter)]
        pulses += [(f"select{j}", start, gate + quarter) for j in group if self.auto]
        return [pulse for pulse in pulses if pulse[2]]

    def program(self, pulses):
        pieces = []
        for a, b, on in slices(pulses):
            pieces.append(
                ConstantPT(b - a, {name: float(name in on) for name in self.lab.channels})
            )
        return SequencePT(*pieces).create_program()

    def traces(self, pulses=None):
        return next(sample([self.program(pulses or self.pulses())], self.lab.channels))

    def play(self, shots, pulses=None, seed=1):
        return self.lab.play(np.full(shots, self.lab.add(self.traces(pulses))), 0, seed)

    def expected(self, pulses, shifts, absent=()):
        """QuTiP's chance of each bit string, for `shifts` in rad/s."""
        platform, n = self.platform, self.platform.qubits
        x, y, z = (
            [qutip.expand_operator(s(), [2] * n, j) * (j not in absent) for j in range(n)]
            for s in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)
        )
        static = sum(-shift / 2e9 * z[j] for j, shift in enumerate(shifts))
        if platform.preparation == "dipolar":
            coupling = 2 * np.pi * platform.dipolar_coupling[0] / 4e9
            static += coupling * sum(one * other for one, other in pairwise(z))
        state, zero = qutip.basis([2] * n, [0] * n), 0 * static
        for a, b, on in slices(pulses):
            drives = [x[j] * (f"q{j}_i" in on) + y[j] * (f"q{j}_q" in on) for j in range(n)]
            hamiltonian = static + sum(drives) * np.pi / platform.pi_time[0] / 2e9
            for group, start, gate, quarter in self.gates:
                if platform.preparation == "heralded" and a == start + gate:
                    state = (state + np.prod([x[j] for j in group]) * state).unit()
                elif platform.preparation == "ms" and start <= a < start + gate:
                    pairs = sum((x[i] * x[j] for i, j in combinations(group, 2)), zero)
                    hamiltonian += pairs * np.pi / 4 / gate
                elif start + gate <= a < start + gate + quarter:
                    hamiltonian += sum(x[j] for j in group) * np.pi / 4 / quarter
            state = (-1j * (b - a) * hamiltonian).to("dense").expm() * state
        return np.abs(state.full().ravel()) ** 2


def slices(pulses):
    edges = sorted({0} | {t for _, start, length in pulses for t in (start, start + length)})
    for a, b in pairwise(edges):
        yield a, b, {name for name, start, length in pulses if start <= a < start + length}


def parities(readings, groups):
    return np.array([np.prod([1 - 2 * readings[f"q{j}"] for j in g], axis=0) for g in groups])


def strings(n):
    return {f"q{j}": np.arange(2**n) >> (n - 1 - j) & 1 for j in range(n)}


def assert_drawn_from(readings, chances):
    n = int(np.log2(len(chances)))
    drawn = 2 ** np.arange(n)[::-1] @ [readings[f"q{j}"] for j in range(n)]
    seen, expected = np.bincount(drawn, minlength=2**n), chances / chances.sum() * len(drawn)
    common = expected > 5
    assert seen[~common].sum() <= 2 * expected[~common].sum() + 5
    misfit = np.sum((seen - expected)[common] ** 2 / expected[common])
    assert stats.chi2.sf(misfit, max(common.sum() - 1, 1)) > 1e-3


def layout(preparation):
    return NEIGHBOURS if preparation == "dipolar" else MIXED


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("preparation", PRESETS)
def test_groups_agree_with_qutip(preparation, auto):
    rig = Rig(preparation, layout(preparation), auto, field="90 nT")
    pulses = rig.pulses()
    expected = rig.expected(pulses, rig.lab.truth @ rig.config.signal_coupling)
    found = rig.lab.probabilities(rig.lab.add(rig.traces(pulses)))
    assert np.abs(found - expected).max() < 1e-4
    assert found[1::2].sum() < 1e-12  # the last qubit sits out
    assert_drawn_from(rig.play(20_000, pulses), expected)
    rig.lab.truth = 0 * rig.lab.truth
    assert np.abs(rig.lab.probabilities(0) - expected).max() > 0.005


@pytest.mark.parametrize("auto", [False, True])
def test_the_linear_cost_gate_plays_groups_too(auto, monkeypatch):
    monkeypatch.setattr(gates, "EXACT_GATE_QUBITS", 0)
    groups = [[0, 2, 3, 5], [1, 4, 6]]
    rig = Rig("ms", groups, auto, field="1 nT", simulation={"noise_mean": {"b": "2 nT"}})
    pulses = rig.pulses()
    shifts = rig.lab.truth @ rig.config.signal_coupling + 2 * rig.config.noise_coupling[0]
    expected = parities(strings(7), groups) @ rig.expected(pulses, shifts)
    assert fringes(rig, pulses, groups) == pytest.approx(expected, abs=1e-3)


def test_each_program_has_its_own_partition_and_luck_ignores_the_others():
    partitions = MIXED, [[5, 6], [0, 1, 2, 3]], [[4], [0, 6]]
    rig = Rig("ms", MIXED, True, field="90 nT")
    traces = [rig.traces(rig.pulses(groups)) for groups in partitions]
    order = np.arange(600) % 3
    mixed = rig.lab.play(np.array([rig.lab.add(each) for each in traces])[order], 0, 1)
    for index, each in enumerate(traces):
        lab = SimulatedLab(rig.config)
        alone = lab.play(np.full(600, lab.add(each)), 0, 1)
        for name, readings in alone.items():
            assert np.array_equal(readings[order == index], mixed[name][order == index])


def fringes(rig, pulses, groups):
    """Each group's exact mean parity, without failed gates."""
    chances = rig.lab.probabilities(rig.lab.add(rig.traces(pulses)))
    return parities(strings(rig.platform.qubits), groups) @ chances


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("preparation", PRESETS)
def test_each_gate_fails_by_itself_and_by_its_own_size(preparation, auto):
    groups = [[0, 1, 2], [4, 5], [7]]  # apart, so that no dipolar coupling joins them
    rig = Rig(preparation, groups, auto, n=8, simulation={"phase_offset": "45 deg"}, gate_error=0.3)
    pulses = rig.pulses(flips=[0.5] * 8)
    whole = fringes(rig, pulses, groups)
    survive = 1 if preparation == "product" else 0.7 ** np.array([2, 1, 0])
    found = parities(readings := rig.play(5000, pulses), groups)
    assert np.abs(whole).min() > 0.3
    assert found.mean(axis=1) == pytest.approx(whole * survive, abs=0.05)
    assert abs(np.corrcoef(found[:2])[0, 1]) < 0.05
    assert not readings["q3"].any()


@pytest.mark.parametrize("auto", [False, True])
def test_a_failed_herald_spoils_only_its_own_group(auto):
    groups = [[1, 4], [3], [0, 2, 5]]
    rig = Rig("heralded", groups, auto, herald_probability=0.6)
    readings = rig.play(10_000)
    assert list(readings) == list(rig.platform.measurements)
    pair, single, triple = parities(readings, groups)
    for herald, own, other in ("herald0", pair, triple), ("herald1", triple, pair):
        made = readings[herald] == 1
        assert made.mean() == pytest.approx(0.6, abs=0.02)
        assert abs(own[made].mean()) == 1
        assert abs(own[~made].mean()) < 0.05
        assert abs(other[~made].mean()) == pytest.approx(0.6, abs=0.05)
    assert abs(single.mean()) == 1
    assert not auto or not readings["herald2"].any()


def test_all_groups_feel_the_same_noise():
    """Each parity dies, but their product keeps ⟨cos² φ⟩ = 1/2."""
    groups = [[0, 2], [1, 3]]
    rig = Rig("heralded", groups, False, n=4, simulation={"noise_std": {"b": "1 uT"}})
    found = parities(rig.play(10_000, rig.pulses(flips=[0.9] * 4)), groups)
    assert found.mean(axis=1) == pytest.approx([0, 0], abs=0.035)
    assert found.prod(axis=0).mean() == pytest.approx(0.5, abs=0.035)


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("preparation", ["heralded", "dipolar"])
def test_the_phase_offset_acts_once_on_each_group(preparation, auto):
    groups = [[0, 1, 2], [4, 5], [7]]

    def played(offset):
        rig = Rig(preparation, groups, auto, n=8, simulation={"phase_offset": offset})
        return fringes(rig, rig.pulses(flips=[0.5] * 8), groups)

    cosine, sine = played("0 rad"), played("90 deg")
    assert np.hypot(cosine, sine) == pytest.approx(1, abs=1e-3)
    assert played("0.7 rad") == pytest.approx(cosine * np.cos(0.7) + sine * np.sin(0.7), abs=1e-3)


def test_every_group_shows_a_measured_contrast():
    rig = Rig("heralded", MIXED, True, contrast=0.6, gate_error=0.4)
    readings = rig.play(10_000)
    assert np.abs(parities(readings, MIXED).mean(axis=1)) == pytest.approx(0.6, abs=0.03)
    assert not readings["q6"].any()


def test_a_measured_contrast_of_a_product_state_includes_the_noise_that_makes_its_fringe():
    tables = chain(2, "nv-cryo", "1 ms", "0 nT", preparation="product", contrast=0.3, **BITS)
    tables["noise"] = [{"name": "b", "values": [1, 1], "std": "1 uT"}]
    rig = Rig("product", [[0, 1]], False, n=2)
    rig.platform, rig.lab = (config := load_config(tables)).platform, SimulatedLab(config)
    found = parities(rig.play(10_000, rig.pulses(flips=[0.2, 0.8])), [[0, 1]])
    assert abs(found.mean()) == pytest.approx(0.3, abs=0.03)


def test_an_unplugged_or_late_select_line_ruins_its_group_alone():
    groups = [[0, 2], [1, 3]]
    rig = Rig("heralded", groups, True, n=4)
    place = rig.lab.add(rig.traces() | {"select2": Trace(np.zeros(1), np.zeros(0))})
    broken = parities(rig.lab.play(np.full(2000, place), 0, 1), groups).mean(axis=1)
    assert np.abs(broken) == pytest.approx([0, 1], abs=0.07)
    late = {"platform": {"delays": {"select3": "50 us"}}}
    readings = Rig("heralded", groups, True, n=4, simulation=late).play(4000)
    assert [readings[f"herald{i}"].mean() for i in (0, 1)] == pytest.approx([1, 0.75], abs=0.03)


def test_a_qubit_in_two_gates_is_refused():
    rig = Rig("ms", [[0, 1], [1, 2]], True, n=3)
    with pytest.raises(InputError, match="qubit 1 is selected for two"):
        rig.lab.add(rig.traces())


@pytest.mark.parametrize(
    "platform",
    [
        {},
        {"pulse_shape": "hann", "intermediate_frequency": "70 MHz"},
        {"drive": "digital", "delays": {"q1": "30 ns"}},
    ],
    ids=str,
)
def test_sampling_many_programs_equals_rendering_each(platform):
    bench = Bench(chain(3, "nv-room", "20 us", "0 nT", **platform))
    run = bench.run([1, -0.4, 0], cycles=2)
    programs = [bench.program(run, theta) for theta in (0, np.pi / 2)]
    for program, traces in zip(programs, sample(programs, bench.lab.channels), strict=True):
        for channel, expected in render(program, bench.lab.channels).items():
            assert np.array_equal(traces[channel].edges, expected.edges)
            assert np.array_equal(traces[channel].values, expected.values)


def test_a_second_upload_replaces_the_programs():
    rig = Rig("ms", MIXED, True, field="90 nT", pulse_error=0.05)
    first = rig.program([*rig.pulses(), *(("q6_i", 200_000 + 200 * i, 100) for i in range(5))])
    second = rig.program(rig.pulses([[0, 6], [2, 3]]))

    def played(awg, detector, program):
        block = Block(np.zeros(300, dtype=int), 1.0, seed=3, times=np.arange(300.0))
        awg.prepare([program])
        awg.upload()
        awg.arm(block)
        awg.start()
        return np.array(list(detector.read(block).values()))

    used = simulate(rig.config)
    before = played(*used, first)
    assert np.array_equal(after := played(*used, second), played(*simulate(rig.config), second))
    assert not np.array_equal(before, after)

"""Several groups in a shot, on pulses that are laid out here and not by the sequencer."""

import numpy as np
import pytest

from dfs_drivers.common.traces import Trace, render
from dfs_drivers.simulated import SimulatedLab, gates, simulate
from dfs_drivers.simulated.waveforms.sampling import sample
from dfs_pulses import InputError, load_config
from dfs_pulses.instruments import Block
from hand_made_shots import BITS, MIXED, PRESETS, Rig, assert_drawn_from, layout, parities, strings
from support import PERFECT, Bench, chain


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("preparation", PRESETS)
def test_groups_agree_with_qutip(preparation, auto):
    rig = Rig(preparation, layout(preparation), auto, field="90 nT")
    pulses = rig.pulses()
    expected = rig.expected(pulses, rig.lab.truth @ rig.config.signal_coupling)
    found = rig.lab.probabilities(rig.lab.add(rig.traces(pulses)))
    assert np.abs(found - expected).max() < 1e-4
    assert found[1::2].sum() < 1e-12  # the last qubit sits out
    assert_drawn_from(rig.play(6000, pulses), expected)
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


def apart(groups):
    """Couplings that join the qubits of each group, and are next to nothing between groups."""
    return [x for group in groups for x in ["5 kHz"] * (len(group) - 1) + ["0.01 Hz"]][:-1]


def test_dipolar_groups_that_are_far_apart_agree_with_qutip():
    groups = layout("dipolar")
    rig = Rig("dipolar", groups, False, n=6, field="90 nT", dipolar_coupling=apart(groups))
    pulses = rig.pulses()
    expected = rig.expected(pulses, rig.lab.truth @ rig.config.signal_coupling)
    assert rig.lab.probabilities(rig.lab.add(rig.traces(pulses))) == pytest.approx(
        expected, abs=1e-4
    )
    assert_drawn_from(rig.play(10_000, pulses), expected)


def test_any_number_of_dipolar_pairs_play_if_they_are_far_apart():
    pairs = np.arange(24).reshape(-1, 2).tolist()
    rig = Rig("dipolar", pairs, False, n=24, dipolar_coupling=apart(pairs), gate_error=0.2)
    found = parities(rig.play(3000, rig.pulses(flips=[0.5] * 24)), pairs).mean(axis=1)
    assert np.abs(found) == pytest.approx(0.8, abs=0.04)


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


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("preparation", ["ms", "heralded", "dipolar"])
def test_the_sequencers_groups_show_their_fringes(preparation, auto):
    """Each has its own phase, the apparatus' offset once, and the gate error of its size."""
    groups = [[0, 1, 2], [3], [4, 5]] if preparation == "dipolar" else [[0, 2, 5], [3], [1, 4]]
    platform = PERFECT | BITS | {"groups": "auto" if auto else groups, "gate_error": 0.3}
    platform["dipolar_coupling"] = ["5 kHz", "5 kHz", "50 Hz", "50 Hz", "5 kHz", "50 Hz"]
    tables = chain(7, PRESETS[preparation], "400 us", "3 nT", herald_probability=1.0, **platform)
    tables["simulation"]["phase_offset"] = "0.5 rad"
    bench, k = Bench(tables), np.array([1, -0.4, 0.3, 0, -1, 1, 0])
    run = bench.sequencer.run(k, 400e-6, 2, groups)
    thetas = np.array([-0.2, 0.3, 2.0])
    place = bench.load(bench.program(run, thetas))
    phases = [bench.phase(k * np.isin(range(7), group)) for group in groups] + thetas + 0.5
    exact = parities(strings(7), groups) @ bench.lab.probabilities(place)
    assert exact == pytest.approx(np.cos(phases), abs=0.03)
    found = parities(bench.lab.play(np.full(4000, place), 0, 1), groups).mean(axis=1)
    assert found == pytest.approx(exact * 0.7 ** np.array([2, 0, 1]), abs=0.05)

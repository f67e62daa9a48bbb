"""The keys that describe a real lab: uncertainties, moving fields and the simulated world."""

import numpy as np
import pytest

from dfs_pulses import InputError, load_config
from dfs_pulses.config import Config
from dfs_pulses.config.world import draw_world
from support import example

RADIANS_PER_NT = 2 * np.pi * 28


def with_fields(signal=None, noise=None, **tables):
    config = example(objective={"weights": [1]}, **tables)
    config["signal"] = [config["signal"][0] | (signal or {})]
    config["noise"] = [config["noise"][0] | (noise or {})]
    config["simulation"] = tables.get("simulation", {})
    return config


@pytest.mark.parametrize(
    ("unit", "profile", "nanotesla"),
    [
        ("nT/um", "x", lambda x: x),
        ("pT/um^2", "x**2", lambda x: 1e-3 * x**2),
        ("mT/m", "x", lambda x: x),
        ("T/m**2", "x**2", lambda x: 1e-3 * x**2),
        ("Hz/mm", "x", lambda x: 1e-3 * x / 28),
    ],
)
def test_a_field_per_length_counts_in_the_unit_of_the_array(unit, profile, nanotesla):
    signal = {"unit": unit, "profile": profile, "range": f"1 {unit}"}
    std = {"std": "560 Hz" if "Hz" in unit else "20 nT"}
    config = load_config(with_fields(signal, std))
    x = np.array(config.positions)[:, 0]
    assert config.signal_coupling[0] == pytest.approx(RADIANS_PER_NT * nanotesla(x))
    assert config.noise_coupling[0] * config.noises[0].std == pytest.approx(20 * RADIANS_PER_NT)


def test_noise_takes_a_unit_per_length_from_its_strength():
    config = load_config(with_fields(noise={"profile": "x", "std": "2 pT/um", "mean": "1 nT/mm"}))
    assert config.noises[0].mean == pytest.approx(1)
    assert config.noise_coupling[0, -1] == pytest.approx(RADIANS_PER_NT * 7.2e-3)


def test_the_simulated_world_has_its_own_couplings():
    world = {
        "positions": [-7, -2, 2, 8],
        "platform": {"sensitivity": "28.28 GHz/T"},
        "field": [{"profile": "x**2", "amplitude": "50 pT"}],
        "drift": {"gradient": "3.6 pT/h"},
    }
    config = load_config(with_fields(simulation=world))
    simulation, x = config.simulation, np.array([-7, -2, 2, 8])
    assert simulation.true_coupling(config.signals[0]) == pytest.approx(
        1.01 * RADIANS_PER_NT * x / 5
    )
    (field,) = simulation.fields
    assert field.amplitude * simulation.true_coupling(field) == pytest.approx(
        1.01 * RADIANS_PER_NT * 0.05 * x**2
    )
    assert simulation.drift == pytest.approx((1e-6,))
    assert config.signal_coupling[0, 0] == pytest.approx(RADIANS_PER_NT * -7.2 / 5)


def test_the_simulated_world_follows_what_is_stated_unless_told_otherwise():
    noise = {"mean": "4 nT", "hum": {"50 Hz": "1 nT", "0.15 kHz": "200 pT"}}
    world = load_config(with_fields(noise=noise)).simulation
    assert (world.noise_mean, world.hum, world.hum_lines) == ((4,), (1,), (((150, 0.2),),))
    world = load_config(
        with_fields(None, noise, simulation={"hum": {"uniform": "3 nT"}})
    ).simulation
    assert (world.hum, world.hum_lines) == ((3,), ((),))


def test_position_std_lies_along_the_axes_that_the_positions_have():
    config = load_config(example(array={"position_std": "50 nm"}))
    assert config.position_std == ((0.05, 0, 0),) * 4


def test_a_shared_detector_is_named_after_its_first_qubit():
    platform = load_config(example(platform={"detectors": [[3, 1]]})).platform
    assert platform.detector_groups == ((0,), (1, 3), (2,))
    assert platform.measurements == ("q0", "q1", "q2")


def test_a_study_draws_each_uncertain_steady_part_about_its_mean():
    noises = [
        {"name": "a", "profile": "1", "std": "1 nT", "mean": "4 nT", "mean_std": "500 pT"},
        {"name": "b", "profile": "x**3", "std": "1 nT", "mean": "2 nT", "mean_std": "0 nT"},
        {"name": "c", "profile": "x**4", "mean": "1 nT"},
    ]
    config = load_config(
        example(noise=noises, simulation={"noise_mean": {"c": "3 nT"}, "noise_std": {}})
    )
    generator = np.random.default_rng(1)
    means = np.array([draw_world(config, False, generator).noise_mean for _ in range(1000)])
    assert means.mean(axis=0) == pytest.approx([4, 2, 3], abs=0.05)
    assert means.std(axis=0) == pytest.approx([0.5, 0, 0], abs=0.04)


def dropout(platform=(), **keys):
    return with_fields(platform=dict(platform), simulation={"dropout": [keys]})


def test_a_shared_detector_goes_dark_for_all_of_its_qubits():
    config = load_config(dropout({"detectors": [[3, 1]]}, kind="detector", qubits=[3], last=1e3))
    (found,) = config.simulation.dropouts
    assert (found.qubits, found.first, found.last) == ((1, 3), 0, 1000)


def test_the_simulated_conditions_survive_storage():
    tables = dropout(kind="lost", first=5)
    tables["simulation"] |= {"line_trigger": "60 Hz", "hum_phase": "0.5 pi"}
    config = load_config(tables)
    assert (config.line_trigger, config.simulation.line_trigger) == (None, 60)
    assert config.simulation.hum_phase == pytest.approx(np.pi / 2)
    assert Config.model_validate_json(config.model_dump_json()) == config


def another_lab(true, **stated):
    return with_fields(platform=stated, simulation={"platform": true})


PAIRS = [[0, 1], [2, 3]]
WANDER = {"wander": "1 nT", "correlation_time": "1 h"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (with_fields({"wander": "1 nT"}), "go together"),
        (with_fields(WANDER, sensing={"chop": True}), "chop cannot be combined with the `wander`"),
        (with_fields(sensing={"frequency": "1 kHz", "cycles": 2}), "cycles cannot be combined"),
        (with_fields(noise={"hum": "1 nT"}), "by frequency"),
        (with_fields(noise={"hum": {"50": "1 nT"}}), "unit is missing"),
        (with_fields(array={"position_std": ["1 nm"] * 3}), "3 entries"),
        (with_fields(array={"position_std": "1 nT"}), "wrong dimension"),
        (with_fields(platform={"detectors": [[0, 4]]}), "no qubit 4"),
        (with_fields(platform={"detectors": [[0, 1], [1, 2]]}), "listed twice"),
        (with_fields(platform={"switches_source": True}), "unknown key"),
        (with_fields(simulation={"positions": [1, 2]}), "2 entries for 4"),
        (with_fields(simulation={"wander": {"gradient": "1 nT"}}), "needs a correlation time"),
        (with_fields(simulation={"drift": {"gradient": "1 nT"}}), "wrong dimension"),
        *(
            (with_fields(platform={"groups": groups}), '^platform.groups = .*: write "auto", or')
            for groups in ("all", 3, [0, 1], [[0, -1]], [[0, 1.5]])
        ),
        (with_fields(platform={"groups": [[0, 1], [1, 2]]}), "groups: qubit 1 is listed twice"),
        (with_fields(platform={"groups": PAIRS, "largest_group": 1}), "largest_group is 1"),
        (with_fields(platform={"largest_group": 0}), "largest_group = 0"),
        (with_fields(platform={"presence": 75}), "presence.* = 75"),
        (with_fields(platform={"presence": [0.5, 0.5]}), "presence has 2 entries"),
        (with_fields(platform={"attempt_time": 1}), "attempt_time = 1: the unit is missing"),
        (with_fields(platform={"preparation": "none"}), "preparation = 'none'.*'product'"),
        (with_fields(sensing={"line_trigger": "20 ms"}), "line_trigger.*wrong dimension"),
        (with_fields(noise={"mean_std": "-1 nT"}), "mean_std.*cannot be negative"),
        (with_fields(simulation={"line_trigger": "0 Hz"}), "simulation.line_trigger"),
        (with_fields(simulation={"hum_phase": "1 rad"}), "needs a line_trigger"),
        (another_lab({"groups": [[0, 2], [1, 3]]}, groups=PAIRS), "not the groups"),
        (another_lab({"largest_group": 2}, largest_group=3), "not the largest_group"),
        (another_lab({"preparation": "dipolar"}, preparation="product"), "not the preparation"),
        (dropout(kind="gone"), r"dropout\[0\].kind = 'gone'"),
        (dropout(kind="dark"), "say which `qubits`"),
        (dropout(kind="dark", qubits=[]), "`qubits` is empty"),
        (dropout(kind="dark", qubits=[4]), r"dropout\[0\].qubits: there is no qubit 4"),
        (dropout(kind="lost", first=5, last=1), "comes before the first"),
        (dropout({"preparation": "product"}, kind="gate"), "no gate that could fail"),
    ],
)
def test_refusals_name_the_cause(tables, message):
    with pytest.raises(InputError, match=message):
        load_config(tables)

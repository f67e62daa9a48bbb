"""`array.ion_chain` against closed forms, a published table and the balance of forces."""

import numpy as np
import pytest

from dfs_pulses import InputError, load_config, plan
from support import example

COULOMB = 2.307077552e-28  # e² / 4π ε₀ in J m
DALTON = 1.660539067e-27  # kg
TRAP = {"ions": 8, "mass": 40, "axial_frequency": "120 kHz"}
STIFFNESS = 40 * DALTON * (2 * np.pi * 120e3) ** 2


def tables(array=(), **trap):
    return example() | {"array": {"unit": "um", "ion_chain": TRAP | trap} | dict(array)}


def metres(**trap):
    positions = np.array(load_config(tables(**trap)).positions)
    assert not positions[:, 1:].any()
    return positions[:, 0] * 1e-6


@pytest.mark.parametrize(
    ("places", "digits"),
    [
        ([0], 8),
        ([-(0.25 ** (1 / 3)), 0.25 ** (1 / 3)], 8),
        ([-(1.25 ** (1 / 3)), 0, 1.25 ** (1 / 3)], 8),
        ([-1.7429, -0.8221, 0, 0.8221, 1.7429], 4),  # James, Appl. Phys. B 66, 181, table 1
    ],
)
def test_short_chains_have_their_known_places(places, digits):
    found = metres(ions=len(places)) / (COULOMB / STIFFNESS) ** (1 / 3)
    assert found == pytest.approx(places, abs=10**-digits)


@pytest.mark.parametrize("ions", [4, 8, 51, 300])
def test_the_forces_on_each_ion_balance(ions):
    x = metres(ions=ions)
    assert (np.diff(x) > 0).all()
    pushes = [
        COULOMB * (np.sum((here - x[:j]) ** -2.0) - np.sum((x[j + 1 :] - here) ** -2.0))
        for j, here in enumerate(x)
    ]
    assert pushes == pytest.approx(STIFFNESS * x, abs=1e-6 * STIFFNESS * x[-1])


def test_the_positions_are_in_the_unit_of_the_array():
    config = load_config(tables({"unit": "nm", "position_std": "0.1 um"}, ions=2))
    assert np.array(config.positions)[:, 0] == pytest.approx(metres(ions=2) * 1e9)
    assert config.position_std == ((100, 0, 0),) * 2
    angular = f"{2 * np.pi * 120e3} rad/s"
    assert metres(axial_frequency=angular) == pytest.approx(metres(), rel=1e-9, abs=0)


def test_a_chain_is_planned_as_its_positions_are():
    listed = example(array={"positions": (metres(ions=4) * 1e6).tolist()})
    assert plan(tables(ions=4)).merit == pytest.approx(plan(listed).merit)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (tables({"positions": [0, 1]}), "either `positions` or `file` or `ion_chain`"),
        (tables({"unit": ""}), "needs a `unit`"),
        (tables({"unit": "nT"}), "array.unit.*wrong dimension"),
        (tables({"ion_chain": 8}), "array.ion_chain = 8: write a table"),
        (tables({"ion_chain": {"ions": 8, "mass": 40}}), "axial_frequency is missing"),
        (tables(ions=0), "ions = 0"),
        (tables(ions=2.5), "ions = 2.5"),
        (tables(ions=5000), "ions = 5000.*1024"),
        (tables(mass=6.6e-26), "mass in u"),
        (tables(mass="40 u"), "plain number"),
        (tables(axial_frequency=120), "axial_frequency.*unit is missing"),
        (tables(axial_frequency="-1 kHz"), "axial_frequency.*greater than"),
        (tables(frequency="1 MHz"), "unknown key 'frequency'"),
    ],
)
def test_refusals_name_the_cause(config, message):
    with pytest.raises(InputError, match=message):
        load_config(config)

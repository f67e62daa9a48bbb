"""A config that a script builds from NumPy and pint means what the same TOML would."""

import math
from pathlib import Path

import numpy as np
import pint
import pytest

from dfs_pulses import InputError, load_config, plan, units
from support import example

U = pint.UnitRegistry()
X = [-7.2, -2.3, 2.3, 7.2]


@pytest.mark.parametrize(
    ("table", "key", "value", "plain"),
    [
        ("array", "positions", np.array(X), X),
        ("array", "positions", np.c_[X, X], [[x, x] for x in X]),
        ("array", "positions", list(np.c_[X, X]), [[x, x] for x in X]),
        ("array", "positions", range(4), [0, 1, 2, 3]),
        ("array", "positions", np.array(X) * 1000 * U.nm, X),
        ("array", "positions", [[x * U.um, "1 mm"] for x in X], [[x, 1000] for x in X]),
        ("array", "position_std", np.full(4, 50) * U.nm, "50 nm"),
        ("array", "unit", U.nm, "nm"),
        ("objective", "weights", np.eye(2), [1, 1]),
        ("platform", "counts_0", np.full(4, 25, dtype=np.uint8), 25),
        ("platform", "gate_error", np.float32(0.25), 0.25),
        ("platform", "gate_error", 2 * U.percent, 0.02),
        ("platform", "simultaneous", np.False_, False),
        ("platform", "preset", np.str_("yb171"), "yb171"),
        ("platform", "pi_time", np.arange(1, 5) * U.us, ["1 us", "2 us", "3 us", "4 us"]),
        ("platform", "sensitivity", np.full(4, 1.4) * U.MHz / U.gauss, "1.4 MHz/G"),
        ("platform", "detectors", np.array([[0.0, 1.0]]), [[0, 1]]),
        ("sensing", "cycles", np.int64(2), 2),
        ("sensing", "time", np.float64(2) * U.ms, "2 ms"),
        ("simulation", "phase_offset", 90 * U.degree, "0.5 pi"),
        ("simulation", "positions", np.array(X) * 1001 * U.nm, [round(x * 1.001, 9) for x in X]),
        ("simulation", "hum", {"uniform": {50 * U.Hz: 2 * U.nT}}, {"uniform": {"50 Hz": "2 nT"}}),
        ("run", "shots", 1e4, 10_000),
        ("run", "retries", np.array(2.0), 2),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_value_from_a_script(table, key, value, plain):
    found, wanted = (load_config(example(**{table: {key: x}})) for x in (value, plain))
    assert found.model_dump_json() == wanted.model_dump_json()


def test_positions_bring_their_unit_and_a_path_names_a_file():
    Path("ions.txt").write_text("\n".join(map(str, X)))
    for array in {"positions": np.array(X) * U.um}, {"file": Path("ions.txt"), "unit": "um"}:
        config = load_config(example() | {"array": array})
        np.testing.assert_array_equal(
            config.signal_coupling, load_config(example()).signal_coupling
        )


def test_instrument_options_are_made_plain_too():
    tables = example("ion-hdawg")
    awg, tagger = tables["instrument"]
    awg |= {"amplitude": 500 * U.mV, "port": 8004.0, "sample_rate": "2 GS/s"}
    tagger |= {"count_gate": np.int64(5), "wiring": {f"q{j}": j + 1.0 for j in range(4)}}
    config = load_config(tables)
    assert config.instruments[0].options["amplitude"] == "500 mV"
    assert '"count_gate":5,' in config.model_dump_json()
    assert plan(config).flip_times == plan(example("ion-hdawg")).flip_times


@pytest.mark.parametrize(
    ("table", "key", "value", "message"),
    [
        ("run", "shots", 10.5, "run.shots = 10.5"),
        ("run", "shots", np.True_, "run.shots = True"),
        ("sensing", "time", np.float64(5), "the unit is missing"),
        ("sensing", "time", 5 * U.mT, "wrong dimension"),
        ("array", "positions", np.array(X) * U.us, "wrong dimension"),
        ("array", "positions", np.array([0, np.nan, 1, 2]), "positions"),
        ("platform", "counts_0", np.ones(4) * U.kHz, "counts_0"),
    ],
)
def test_no_unit_and_no_fraction_is_lost(table, key, value, message):
    with pytest.raises(InputError, match=message):
        load_config(example(**{table: {key: value}}))


@pytest.mark.parametrize(
    ("spellings", "unit", "size"),
    [
        (["Å", "\u212b", "angstrom", "Angstrom", "Ångström", "Angstroem"], "m", 1e-10),
        (["micron", "microns", "Micron", "μm", "micrometre"], "m", 1e-6),
        (["Gauss", "gauss", "G"], "T", 1e-4),
        (["mGauss", "Milligauss", "mG"], "T", 1e-7),
        (["nanoTesla", "nTesla"], "T", 1e-9),
        (["GS/s", "GSa/s", "GSPS", "GSps", "Gsamples/s", "Gigahertz"], "Hz", 1e9),
        (["pT/um^2", "pT/µm²", "pT um^-2", "pT·µm⁻²", "pT/um2", "pT / micron**2"], "T/m^2", 1),
        (["pi", "π", "pi rad"], "rad", math.pi),
        (["turn", "turns", "cycles", "rev"], "deg", 360),
        (["hr", "hours"], "s", 3600),
        (["picotesla"], "T", 1e-12),
    ],
)
def test_units_as_physicists_write_them(spellings, unit, size):
    for spelling in spellings:
        assert units.quantity(f"2 {spelling}", unit) == pytest.approx(2 * size, rel=1e-12, abs=0)


@pytest.mark.parametrize("text", ["2 pi kHz", "2 GS", "2 mhz", "2*pi*5 kHz"])
def test_a_frequency_is_not_guessed(text):
    with pytest.raises(ValueError, match=r"wrong dimension|not a known unit"):
        units.quantity(text, "Hz")

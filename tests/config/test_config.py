import math
import re
from pathlib import Path

import numpy as np
import pytest

from dfs_pulses import InputError, load_config
from dfs_pulses.config import profiles
from support import ROOT, example

CLEAN = (ROOT / "configs/ion-chain.toml").read_text("utf-8")
POINTS = np.array([[1.0, 2, 2], [0, 0, 2], [-3, 0, 0]])


def loaded(text, encoding="utf-8"):
    Path("lab.toml").write_bytes(text.encode(encoding))
    return load_config("lab.toml")


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "cp1250"]
)
def test_encodings_and_line_ends(encoding):
    text = CLEAN.replace('"5 ms"', '"5000 µs"  # für Ionen').replace("\n", "\r\n")
    assert loaded(text, encoding) == loaded(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("5 ms", "5000us"),
        ("5 ms", "5e3 μs"),
        ("5 ms", "0,005 s"),
        ('"20 nT"', '"0.2 mG"'),
        ('"0.3 nT"', '"3e-6 G"'),
        ("28 GHz/T", "2.8 MHz/G"),
        ("[sensing]\ntime", "[Sensing]\nTIME"),
        (' "ca40"', '\xa0"Ca40"'),
        ("(x / 5)**2", "(X / 5)^2"),
        ("{ gradient", "{ Gradient"),
    ],
)
def test_other_spellings_mean_the_same(old, new):
    assert old in CLEAN
    assert loaded(CLEAN.replace(old, new)) == loaded(CLEAN)


def test_radians_per_second_convert_with_their_two_pi():
    angular = load_config(example(platform={"sensitivity": f"{2 * math.pi * 28e9} rad/s/T"}))
    assert angular.signal_coupling == pytest.approx(loaded(CLEAN).signal_coupling)
    assert angular.signal_coupling[0, 3] == pytest.approx(2 * math.pi * 28 * 7.2 / 5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time =", "tme =", "unknown key 'tme'; did you mean 'time'?"),
        ("sensitivity", "sensitivty", "did you mean 'sensitivity'?"),
        ("[objective]", "[objectives]", "did you mean 'objective'?"),
        ('"ca40"', '"ca43"', "did you mean 'ca40'?"),
        ("{ gradient", "{ gradiant", "did you mean 'gradient'?"),
        ('"5 ms"', "5", "sensing.time = 5: the unit is missing"),
        ('"5 ms"', '"5 mT"', "wrong dimension"),
        ('"5 ms"', '"5 MS"', "Letter case matters"),
        ('"5 ms"', '"-5 ms"', "greater than zero"),
        ('"5 ms"', '"1,500 ms"', "write 1.500 or 1500"),
        ('"5 ms"', '"1e999 s"', "too large"),
        ('"5 ms"', "“5 ms”", "straight quotes"),
        ('"28 GHz/T"', '"28e9 1/s/T"', "Hz or rad/s"),
        ('"28 GHz/T"', '"28 GHz/V"', "does not fit the unit 'nT'"),
        ('range = "0.3 nT"\n', "range = 0.3\n", "signal 'curvature': range = 0.3: the unit is"),
        ('unit = "nT"\n', "", "signal 'curvature': `unit` is missing"),
        ('unit = "um"', "", "array.unit is missing"),
        ('profile = "1"', "values = [1, 1]", "2 values for 4 sensors"),
        ('name = "curvature"', 'name = "Gradient"', "two [[signal]] tables are named"),
        ('name = "curvature"', 'name = "a\\nb"', "printable"),
        ("[1, 1]", "[1, 1, 1]", "give 2 numbers"),
        ("-7.2,", "nan,", "positions"),
        ('preset = "ca40"', 'pi_time = ["1 us", "2 us"]', "pi_time has 2 entries"),
        ('preset = "ca40"', 'delays = { q4 = "1 us" }', "unknown line 'q4'"),
    ],
)
def test_a_mistake_is_named_with_its_file(old, new, message):
    assert old in CLEAN
    with pytest.raises(InputError, match=f"^lab.toml: .*{re.escape(message)}"):
        loaded(CLEAN.replace(old, new))


def test_a_name_in_an_unknown_code_page_is_not_guessed():
    with pytest.raises(InputError, match="depend on a code page"):
        loaded(CLEAN.replace('"curvature"', '"křivost"'), "cp1250")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * 4_000_001, "limit of 4 MB"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        (b"SQLite format 3\0", "goes on with `resume`"),
        (b"[[signal]]\nnme = 'a'", r"did you mean 'name'\?\Z"),
        (b"", "signal is missing"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_config(content, message):
    Path("lab.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_config("lab.toml")


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("polynomial(x, 1, 0, 2)", [3, 1, 19]),
        ("fourier(x, 4, phase=-pi / 2)", [1, 0, 1]),
        ("point_source(0, 0, 0)", [1 / 9, 1 / 4, 1 / 9]),
        ("point_source(0, 0, 0, power=1)", [1 / 3, 1 / 2, 1 / 3]),
        ("dipole(0, 0, 0)", [(3 * 4 / 9 - 1) / 27, 2 / 8, -1 / 27]),
        ("dipole(0, 0, 0, mx=1, mz=0)", [3 * 2 / 9 / 27, 0, 0]),
        ("-2**2 + abs(x) * y", [-2, -4, -4]),
    ],
)
def test_profiles(expression, values):
    assert profiles.evaluate(expression, POINTS) == pytest.approx(values)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("9**9**9", "not finite"),
        ("1 / x", "not finite at sensor 1"),
        ("x + " * 300 + "x", "limit of 1000 characters"),
        ("-" * 60 + "x", "limit of 50"),
        ("(" * 400 + "x" + ")" * 400, "not a formula"),
        ("open('hit', 'w')", "not a formula"),
        ("x.__class__", "only numbers"),
        ("[x for x in x]", "only numbers"),
        ("exec(x)", "unknown function"),
        ("sin(x, x)", "too many"),
        ("0,5 * x", "decimal points"),
    ],
    ids=range(11),
)
def test_a_profile_is_never_executed(expression, message):
    with pytest.raises(ValueError, match=message):
        profiles.evaluate(expression, POINTS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x\n-7.2\n-2.3\n2.3\n7.2", "utf-8"),
        ("X\r\n-7,2\r\n-2,3\r\n\r\n2,3\r\n7,2\r\n", "utf-16"),
        ("Falle 2\n\nIon;x (µm);y\na;-7,2;0\nb;-2,3;0\n;;\nc;2,3;0\nd;7,2;0\n", "cp1252"),
        ("sep=,\nz,x [nm]\n0,-7200\n0,-2300\n0,2300\n0,7200\n", "utf-8-sig"),
    ],
)
def test_positions_from_a_spreadsheet(text, encoding):
    Path("ions.csv").write_bytes(text.encode(encoding))
    config = loaded(re.sub("positions = .*", 'file = "ions.csv"', CLEAN))
    np.testing.assert_allclose(config.positions, loaded(CLEAN).positions)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ion,x\n#1,1\n#2,2\nTotal,3\n#3,4\n", "line 4: 'Total' is no row of data"),
        ("# by hand\nx\n1\n# left out: 2\n#DIV/0!\n", "line 5, column x: '#DIV/0!'"),
        ("x,y\n1,0\n#N/A,2\n", "line 3: a coordinate is missing"),
    ],
)
def test_no_sensor_is_added_or_dropped_silently(text, message):
    Path("ions.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        loaded(re.sub("positions = .*", 'file = "ions.csv"', CLEAN))


def test_too_many_sensors_are_refused():
    with pytest.raises(InputError, match="limit of 4096"):
        load_config(example(array={"positions": list(range(4097))}))

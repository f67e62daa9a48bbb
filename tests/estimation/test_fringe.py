from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses import InputError
from support import ROOT

DATA = ROOT.parent / "shared" / "data"
# Binomial maximum-likelihood fits to the three-ion scans of J. Bate and colleagues
# (github.com/jamesbate/sensing_paper): shots, contrast, its error, offset, its error.
MEASURED = {
    "ghz-level1": (4320, 0.4524, 0.0200, 0.5219, 0.0458),
    "ghz-level2": (4320, 0.3595, 0.0202, 1.8497, 0.0595),
    "ghz-level3": (4320, 0.4408, 0.0199, 2.7669, 0.0475),
    "product-level1": (4320, 0.1411, 0.0216, 0.4121, 0.1503),
    "product-gaps": (4176, 0.1323, 0.0217, -0.2577, 0.1656),
}


def scan(phases, contrast=0.6, offset=-2.0):
    generator = np.random.default_rng(1)
    odd = generator.random(len(phases)) > (1 + contrast * np.cos(2 * phases + offset)) / 2
    first = generator.integers(2, size=len(phases))
    rows = [f"{p:.5f},{a},{a ^ b}" for p, a, b in zip(phases, first, odd, strict=True)]
    return "\n".join(["phase,q0,q1", *rows, ""])


def fitted(text, encoding="utf-8"):
    Path("scan.csv").write_bytes(text.encode(encoding))
    return dfs_pulses.fringe("scan.csv")


@pytest.mark.skipif(not DATA.is_dir(), reason="the measured data have no licence to be shipped")
@pytest.mark.parametrize("name", MEASURED)
def test_measured_ion_data(name):
    fit = dfs_pulses.fringe(DATA / f"{name}.csv")
    found = fit.shots, fit.contrast, fit.contrast_std, fit.offset, fit.offset_std
    assert found == pytest.approx(MEASURED[name], abs=1e-4)
    assert fit.incomplete == 4320 - fit.shots
    assert fit.reliable


def test_a_scan_gives_its_contrast_and_offset():
    fit = fitted(scan(np.linspace(0, np.pi, 5000)) + "0.5,1,\n,0,0\n")
    assert abs(fit.contrast - 0.6) < 3 * fit.contrast_std < 0.06
    assert abs(fit.offset + 2) < 3 * fit.offset_std < 0.1
    assert (fit.shots, fit.incomplete) == (5000, 2)
    assert fit.warnings == ("2 incomplete shots were left out.",)


def test_data_that_cannot_fix_the_offset_say_so():
    with pytest.raises(InputError, match="cannot fix the offset"):
        fitted(scan(np.resize([0.3, 0.3 + np.pi], 500)))
    flat = fitted(scan(np.linspace(0, np.pi, 500), contrast=0))
    assert "cannot fix the offset" in flat.warnings[0]
    assert flat.offset_std > 1


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str.upper, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n").replace(",", "\t"), "utf-16"),
        (lambda text: "Messung, 5 µs\n\n" + text.replace(",", ";").replace(".", ","), "cp1252"),
        (lambda text: text.replace("\n", "\n,,\n\n"), "utf-8"),
    ],
)
def test_a_scan_as_a_spreadsheet_saves_it(change, encoding):
    text = scan(np.linspace(0, np.pi, 200))
    assert fitted(change(text), encoding) == fitted(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("angle,q0\n0,1\n", "no header row with a column 'phase'"),
        ("phase,q1\n0,1\n", "no column 'q0'"),
        ("phase,q0\n0,1\n1,17\n", "line 3, column q0: 17 is no bit"),
        ("phase,q0\n0,1\npi,0\n", "line 3, column phase: 'pi' is not a number"),
        ("phase;q0\n1,571;1\n3,142;0\n", "decimal or a thousands comma"),
        ("phase,q0\n1,571,1\n", "more cells than headings"),
        ("phase,q0\n", "no complete shot"),
    ],
)
def test_a_bad_scan_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        fitted(text)

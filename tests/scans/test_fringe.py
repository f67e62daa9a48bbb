from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from cli.in_process import cli
from dfs_pulses import InputError
from dfs_pulses.estimation.fringes import fit_fringes, moments
from dfs_pulses.scans.parities import Parities
from support import ROOT

SCANS = Path(__file__).parent / "scans"  # made up, of two qubits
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


def test_a_table_of_counts_is_the_scan_that_it_stands_for():
    fit = dfs_pulses.fringe(SCANS / "counts.csv")
    assert (fit.shots, fit.contrast, fit.contrast_std) == pytest.approx(
        (800, 0.895, 0.029), abs=1e-3
    )
    rows = [line.rpartition(",") for line in (SCANS / "counts.csv").read_text().split()[1:]]
    assert fitted("phase,q0,q1\n" + "".join(f"{row}\n" * int(n) for row, _, n in rows)) == fit


def test_failed_heralds_are_left_out():
    text = scan(np.linspace(0, np.pi, 300))
    heralded = text.replace("\n", ",True\n").replace("True", "herald", 1) + "0,0,0,False\n" * 99
    assert fitted(heralded).contrast == fitted(text).contrast
    assert fitted(heralded).warnings == ("99 shots with a failed herald were left out.",)


def test_phases_in_turns_are_doubted_until_the_heading_says_so():
    done = cli("fringe", SCANS / "turns.csv")
    assert "NOT RELIABLE" in done.stdout
    assert '"phase (turns)"' in done.stderr
    fit = fitted((SCANS / "turns.csv").read_text().replace("phase", "phase (turns)"))
    for each in fit, dfs_pulses.fringe(SCANS / "pi-labelled.csv"):
        assert (each.offset, each.offset_std) == pytest.approx((0.514, 0.066), abs=1e-3)
        assert (each.reliable, each.warnings) == (True, ())


@pytest.mark.parametrize("phases", [np.arange(3000) % 12 * np.pi / 11, np.linspace(0, 3, 3000)])
@pytest.mark.parametrize(
    ("written", "cure"),
    [
        (1 / (2 * np.pi), "phase (turns)"),
        (1 / np.pi, "phase (pi)"),
        (180 / np.pi, "phase (degrees)"),
        (2 / 3, "a fringe of 3 qubits, not 2"),
        (2, "divide it by 2"),
    ],
)
def test_the_reading_of_the_phases_that_would_fit_is_named(phases, written, cure):
    rows = [row.partition(",")[2] for row in scan(phases).split()[1:]]
    text = "".join(f"{p * written:.5f},{row}\n" for p, row in zip(phases, rows, strict=True))
    fit = fitted("phase,q0,q1\n" + text)
    assert not fit.reliable
    assert cure in fit.warnings[0]
    if cure.startswith("phase"):
        assert fitted(f"{cure},q0,q1\n{text}").offset == pytest.approx(-2, abs=0.15)


def test_a_fringe_that_drifts_fails_the_test_of_fit():
    phases = np.arange(6000) // 250 * np.pi / 6
    fit = fitted(scan(phases, offset=1.0 * (np.arange(6000) // 1000 % 2)))
    assert (fit.p_value < 1e-6, fit.reliable) == (True, False)
    assert "drifted" in fit.warnings[0]


def test_photons_in_a_column_of_counts_are_suspected_and_no_unit_is_blamed():
    text = scan(np.arange(2000) % 20 * 0.15, contrast=0)
    fit = fitted(text.replace("\n", ",30\n").replace("30", "counts", 1))
    assert not fit.reliable
    assert "not of photons" in fit.warnings[0]


@pytest.mark.parametrize("digits", [2, 4])
@pytest.mark.parametrize("offset", [0.0, 1.0, -2.5])
def test_a_scan_at_multiples_of_pi_over_n_gives_a_lower_bound(offset, digits):
    phases = np.round(np.arange(4000) % 4 * np.pi / 2, digits)
    fit = fitted(scan(phases, 0.8, offset))
    along = 0.8 * np.cos(offset)
    assert fit.contrast_std == pytest.approx(np.sqrt((1 - along**2) / 4000), rel=0.03)
    assert abs(fit.contrast * np.cos(fit.offset) - along) < 3 * fit.contrast_std
    assert (fit.lower_bound, fit.reliable, fit.to_dict()["lower_bound"]) == (True, True, True)
    assert "at least 0." in str(fit)


def test_the_error_bar_of_a_lucky_scan_reaches_the_truth():
    fit = dfs_pulses.fringe(SCANS / "high-contrast.csv")
    assert fit.contrast > 0.995
    assert fit.contrast - 1.96 * fit.contrast_std < 0.98


def test_the_contrast_error_at_its_two_ends():
    def error(right, wrong):
        return Parities(np.zeros(2), np.array([1, -1]), np.array([right, wrong])).fit.contrast_std[
            0
        ]

    assert error(800, 200) == pytest.approx(np.sqrt(0.64 / 1000), rel=0.005)
    # Agresti and Coull: as if two more of each parity had been seen.
    assert error(100, 0) == pytest.approx(np.sqrt((1 - (100 / 104) ** 2) / 100), rel=1e-3)


@pytest.mark.parametrize("contrast", [0.9, 0.95, 0.98])
def test_intervals_near_a_contrast_of_1_cover_the_truth(contrast):
    generator, theta, covered = np.random.default_rng(2), np.arange(8) * np.pi / 4, 0
    for _ in range(300):
        even = generator.binomial(100, (1 + contrast * np.cos(theta)) / 2)
        data = Parities.of(np.tile(theta, 2), np.repeat([1, -1], 8), np.append(even, 100 - even))
        covered += abs(data.fit.contrast[0] - contrast) < 1.96 * data.fit.contrast_std[0]
    assert 0.92 < covered / 300 < 0.99


def parities(theta, contrast, seed=1):
    odd = np.random.default_rng(seed).random(len(theta)) > (1 + contrast * np.cos(theta)) / 2
    return Parities.of(theta, 1 - 2 * odd, np.ones(len(theta), int))


def without_noise(phases, contrast, shots):
    """A table with the expected counts of so many `shots` at each phase."""
    rows = [
        f"{phase},0,{bit},{shots * (1 + sign * contrast * np.cos(2 * phase)) / 2:.0f}"
        for phase in phases
        for bit, sign in enumerate((1, -1))
    ]
    return "\n".join(["phase,q0,q1,count", *rows])


def test_a_fringe_of_under_three_errors_fixes_no_offset():
    fit = fitted(without_noise(np.arange(8) * np.pi / 8, 0.04, 1000))
    assert 2.1 < fit.contrast / fit.contrast_std < 3
    assert fit.offset_std == pytest.approx(np.pi / 3**0.5)


def test_a_clear_fringe_that_is_seen_only_near_its_top_fixes_no_offset():
    fit = fitted(without_noise([-0.08, 0, 0.08], 0.5, 100))
    assert fit.contrast > 3 * fit.contrast_std
    assert fit.offset_std == pytest.approx(np.pi / 3**0.5)


def test_phases_that_look_like_degrees_are_named_even_without_a_fringe():
    assert "If they are degrees" in fitted(scan(np.arange(0, 180, 0.5), contrast=0)).warnings[-1]


def test_a_scan_has_one_axis_only_if_it_is_narrow_and_fixes_no_more():
    assert parities(np.linspace(0, 2 * np.pi, 30), 0.8).only_axis is None
    assert parities(np.linspace(-0.1, 0.1, 50_000), 0.8).only_axis is None
    assert parities(np.linspace(-0.1, 0.1, 500), 0.8).only_axis == pytest.approx(0, abs=1e-9)


def test_a_few_single_shots_are_not_tested_for_fit():
    assert parities(np.linspace(0, 6, 40), 0.8).p_value is None


def test_a_slow_misfit_is_found_among_many_phases():
    theta = np.linspace(0, 6 * np.pi, 50_000)
    assert parities(theta, 0.5 + 0.1 * np.linspace(-1, 1, len(theta))).fits_poorly


def test_a_few_misses_near_a_contrast_of_one_are_no_poor_fit():
    theta = np.repeat(np.arange(24) * np.pi / 12, 20)
    parity = np.where(np.tile(np.arange(20) + 0.5, 24) < 10 * (1 + np.cos(theta)), 1, -1)
    parity[0] = -1  # on the very top
    assert not Parities.of(theta, parity, np.ones(len(theta), int)).fits_poorly


def test_the_fit_has_converged_near_a_contrast_of_one():
    theta = np.repeat(np.arange(12) * np.pi / 6 + 0.1, 200)
    for data in (parities(theta, 0.99, seed) for seed in range(20)):
        sums, one = moments(data.parity, data.theta, data.shots), np.zeros(len(data.theta), int)
        settled = fit_fringes(sums, one, passes=30)
        assert data.fit.variance == pytest.approx(settled.variance, rel=0.005)

"""What the figures show, against the simulated lab's truth."""

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses.results import array_plots, data_plots, monitor_plots, plan_plots, time_plots
from dfs_pulses.results.history import History
from dfs_pulses.storage.campaign_file import reading
from grouped_labs import PAIRS, heralded_pairs, line
from support import example, ion_pair, recorded


def history(result):
    with reading(result.file) as campaign:
        return History.of(result, campaign)


def series(result):
    return history(result).series


def drawn(axis, text):
    """The artist with this label."""
    handles, texts = axis.get_legend_handles_labels()
    return handles[texts.index(text)]


def span(patch):
    return patch.get_x(), patch.get_x() + patch.get_width()


def test_the_allan_deviation_falls_as_white_noise_until_a_drift_shows():
    drift = {"drift": {"curvature": "0.15 pT/s"}}
    result = dfs_pulses.run(example(simulation=drift), shots=40_000, seed=1)
    for signal, rate in enumerate([0, 1.5e-4]):
        seconds, shots, deviation = series(result).allan(signal)
        white = np.sqrt(result.covariance[signal, signal] * 40_000 / shots)
        assert seconds[-1] == pytest.approx(40_000 * result.plan.shot_duration / 3, rel=0.02)
        assert deviation[:4] == pytest.approx(white[:4], rel=0.15)
        if rate:
            assert deviation[-1] == pytest.approx(rate * seconds[-1] / 2**0.5, rel=0.25)
        else:
            assert deviation[-1] < 2.5 * white[-1]


def test_the_course_shows_a_ramp_within_its_errors():
    result = dfs_pulses.run(
        example(simulation={"drift": {"curvature": "0.2 pT/s"}}), shots=30_000, seed=1
    )
    found = series(result)
    truth = np.column_stack([0.2 + 0 * found.piece_time, -0.1 + 2e-4 * found.piece_time])
    assert np.std((found.piece_value - truth) / found.piece_std) == pytest.approx(1, abs=0.3)


def test_the_course_follows_an_unannounced_ramp_over_several_fringes():
    ramp = {"truth": {"d": "-500 pT"}, "drift": {"d": "1 pT/s"}}
    found = series(dfs_pulses.run(ion_pair(simulation=ramp), shots=10_000, seed=1))
    assert np.median(np.abs(found.piece_value[:, 0] + 500 - found.piece_time)) < 25


def test_figures_show_the_logged_estimates():
    result = dfs_pulses.run(example(), shots=1000, seed=1, out="x.dfs")
    figures = dfs_pulses.figures("x.dfs")
    assert set(figures) == {
        *("detectors", "contrast", "fringes", "measured", "course", "allan", "estimates", "errors"),
        *("fields", "dfs", "schedule"),
    }
    last = figures["estimates"].axes[1].lines[0].get_xydata()[-1]
    assert last == pytest.approx([1000, result.estimate["curvature"]])


def test_figures_show_as_pictures_without_pyplot():
    figures = dfs_pulses.figures(dfs_pulses.plan(example()))
    assert figures["dfs"]._repr_png_().startswith(b"\x89PNG")
    assert figures._repr_html_().count("<img") == 3


def test_a_pause_changes_no_allan_deviation_and_is_marked():
    tables = ion_pair({"range": "130 pT"}, simulation={"truth": {"d": "50 pT"}})
    settings, readings, _, _ = recorded(dfs_pulses.run(tables, shots=4800, seed=1).file)
    times = 0.125 * np.arange(4800) + 36_000 * (np.arange(4800) >= 2010)
    np.savetxt("x.csv", np.column_stack([times, settings, readings]), header="time setting q0 q1")
    result = dfs_pulses.import_shots(tables, "x.csv")
    past = history(result)
    seconds, deviation = time_plots.allan_figure(result, past.series).axes[0].lines[0].get_data()
    assert seconds[0] == pytest.approx(10 * 0.125)
    assert seconds[-1] < 600 / 3
    per_shot = result.std["d"] * 4800**0.5
    assert deviation[:4] == pytest.approx(per_shot / np.sqrt(seconds[:4] / 0.125), rel=0.2)
    (pause,) = past.time_axis.pauses
    assert pause * 3600 == pytest.approx([251.25, 36_251.25], abs=0.1)
    for plot in monitor_plots.contrast_figure, time_plots.course_figure:
        hours = np.array(plot(result, past).axes[0].lines[0].get_xdata(), float)
        assert not ((hours > pause[0]) & (hours < pause[1])).any()


def test_a_dark_ion_shows_in_its_shaded_stretch_and_a_failed_gate_in_its_marked_one():
    faults = [
        {"kind": "dark", "qubits": [1], "first": 2000, "last": 3199},
        {"kind": "gate", "first": 5000, "last": 7499},
    ]
    dfs_pulses.run(example(simulation={"dropout": faults}), shots=10_000, seed=1, out="x.dfs")
    dfs_pulses.exclude("x.dfs", 2000, 3199, why="dark")
    result, minutes = dfs_pulses.analyze("x.dfs"), dfs_pulses.to_xarray("x.dfs")["time"].values / 60
    past = history(result)
    (axis,) = monitor_plots.detectors_figure(result, past).axes
    assert span(drawn(axis, "excluded")) == pytest.approx(minutes[[2000, 3200]], abs=1e-4)
    for name, in_the_dark in ("q0", 15.5), ("q1", 1):  # ca40 gives 30 counts or 1
        means, edges, _ = drawn(axis, name).get_data()
        inside = (edges[:-1] >= minutes[2000]) & (edges[1:] <= minutes[3200])
        assert means[inside].mean() == pytest.approx(in_the_dark, rel=0.12)
        assert means[edges[1:] < minutes[2000]].mean() == pytest.approx(15.5, rel=0.1)

    axis = monitor_plots.contrast_figure(result, past).axes[0]
    marked = span(drawn(axis, "warning: lost contrast"))
    assert marked == pytest.approx(minutes[[5000, 7500]], abs=minutes[900])
    time, share = (np.array(x, float) for x in drawn(axis, "all fringes together")[0].get_data())
    assert share[(time > minutes[5300]) & (time < minutes[7200])].mean() < 0.35
    assert np.nanmean(share[time < minutes[4000]]) == pytest.approx(1, abs=0.25)


def test_many_detectors_are_the_rows_of_a_map():
    dark = {"dropout": [{"kind": "dark", "qubits": [5]}]}
    result = dfs_pulses.run(heralded_pairs(simulation=dark), shots=1500, seed=1)
    counts, heralds, _ = monitor_plots.detectors_figure(result, history(result)).axes
    names = [text.get_text() for text in counts.get_yticklabels()]
    means = dict(zip(names, counts.collections[0].get_array().mean(axis=1), strict=True))
    assert means == pytest.approx({f"q{j}": 15.5 for j in (0, 1, 2, 3, 6)} | {"q5": 1}, rel=0.15)
    assert drawn(heralds, "herald1").get_data()[0].mean() == pytest.approx(0.7, abs=0.04)


def test_a_tracked_fringe_stands_still():
    result = dfs_pulses.run(example("ion-tracking"), shots=3000, seed=1)
    (axis,) = data_plots.fringes_figure(result, history(result).parities).axes
    angle, parity, std = history(result).parities.points(result.plan.experiment.tops[0])
    assert np.array_equal(axis.lines[0].get_ydata(), parity)
    assert len(angle) > 24
    assert np.std((parity - result.plan.contrast[0] * np.cos(angle)) / std) < 1.4


def measured_field(tables):
    result = dfs_pulses.run(tables, shots=1000, seed=1)
    return result, array_plots.measured_figure(result, history(result).by_time)


def test_the_measured_field_adds_signals_of_different_units():
    tables = line(4, array={"position_std": 1}, platform={"gate_error": 0})
    tables["signal"][0] |= {"profile": "x", "unit": "nT/mm", "range": "18 nT/mm"}
    tables["simulation"] = {"truth": {"gradient": "8 nT/mm", "curvature": "-700 pT"}}
    result, figure = measured_field(tables)
    axis = figure.axes[0]
    assert axis.get_ylabel() == "field (nT)"
    x, truth = drawn(axis, "truth").get_data()
    assert truth == pytest.approx(8e-3 * x - 0.7 * (x / 50) ** 2)
    value, std = result.combination({"gradient": 0.05, "curvature": 1e-3})
    bands = [drawn(axis, text) for text in ("95%, statistical", "95%, with the systematic error")]
    inner, outer = (y[x == 50] for x, y in (band.get_paths()[0].vertices.T for band in bands))
    assert [inner.min(), inner.max()] == pytest.approx(
        [value - 1.96 * std, value + 1.96 * std], abs=1e-4 * std
    )
    assert np.ptp(outer) > np.ptp(inner)


def test_a_field_and_a_frequency_are_added_as_shifts():
    tables = line(4, platform={"gate_error": 0})
    tables["signal"][1] |= {"unit": "Hz", "range": "20 Hz"}
    tables["simulation"] = {"truth": {"gradient": "400 pT", "curvature": "5 Hz"}}
    axis = measured_field(tables)[1].axes[0]
    x, truth = drawn(axis, "truth").get_data()
    assert axis.get_ylabel() == "shift (Hz)"
    assert truth == pytest.approx(0.4 * 28 * x / 50 + 5 * (x / 50) ** 2, abs=0.02)


def test_the_measured_field_leaves_out_what_is_not_fixed():
    tables = ion_pair()
    tables["signal"].append({"name": "common", "values": [1, 1], "unit": "pT"})
    tables["objective"] = {"weights": [1, 0]}
    result, figure = measured_field(tables)
    assert "without common" in figure.get_suptitle()
    shown = drawn(figure.axes[0], "estimate").get_ydata()
    assert shown == pytest.approx(result.estimate["d"] * np.array([-0.5, 0.5]))


def test_the_measured_field_on_a_plane():
    result, figure = measured_field(example("paper-square"))
    values = np.array([signal.values for signal in result.plan.config.signals]).T
    field, error = (np.array(axis.collections[0].get_array()) for axis in figure.axes[:2])
    expected = [result.combination(dict(zip(result.plan.signals, x, strict=True))) for x in values]
    assert np.column_stack([field, error]) == pytest.approx(np.array(expected))


def test_the_plans_figures_show_the_groups_and_who_sits_out():
    plan = dfs_pulses.plan(heralded_pairs())
    figures, x = dfs_pulses.figures(plan), np.linspace(-50, 50, 7)
    *links, _, _, idle = figures["groups"].axes[0].collections
    assert [each.get_segments()[0][:, 0].tolist() for each in links] == x[PAIRS].tolist()
    assert idle.get_offsets()[:, 0].tolist() == [x[4]]
    rows = [text.get_text() for text in figures["schedule"].axes[0].get_yticklabels()]
    drives = [f"q{qubit}, group {n}" for n, pair in enumerate(PAIRS) for qubit in pair]
    assert [row for row in rows if row.startswith("q")] == drives
    body, table, _ = figures["dfs"].axes
    assert np.abs(body.collections[0].get_offsets()[:, 0]).tolist() == pytest.approx([1 / 3] * 6)
    assert np.flatnonzero(table.images[0].get_array().mask[0]).tolist() == [4]


def test_the_dfs_is_wider_where_noise_may_leak():
    tables = line(4, platform={"gate_error": 0})
    del tables["platform"]["groups"]
    tables["noise"][0] |= {"std": "10 pT", "mean_std": "0.01 pT"}
    exact, leaking = plan_plots.dfs_figure(dfs_pulses.plan(tables)).axes[0].patches
    # The curvatures are 1, 1/9, 1/9 and 1. Only if noise leaks may all four have one sign.
    assert exact.get_xy()[:, 1].max() == pytest.approx(2 - 2 / 9)
    assert leaking.get_xy()[:, 1].max() == pytest.approx(2 + 2 / 9)

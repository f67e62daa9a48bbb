"""A row a shot, and the tables of `compile`."""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray

import dfs_pulses
from grouped_labs import PAIRS, heralded_pairs, line
from support import example, ion_pair, recorded


def test_csv_has_a_row_a_shot():
    result = dfs_pulses.run(example(), shots=1000, seed=1, out="x.dfs")
    rows = np.genfromtxt(dfs_pulses.export("x.dfs", "x.csv"), delimiter=",", names=True)
    settings, readings, _, _ = recorded("x.dfs")
    bits = np.column_stack([rows[f"q{j}"] for j in range(4)])
    assert rows.dtype.names[:4] == ("shot", "setting", "parity", "q0")
    assert np.array_equal(rows["shot"], np.arange(1000))
    assert np.array_equal(rows["setting"], settings)
    assert np.array_equal(rows["counts2"], readings[:, 2])
    assert np.array_equal(bits, readings <= 8)  # where Poisson laws of mean 1 and 30 cross
    assert np.array_equal(rows["parity"], (-1) ** bits.sum(axis=1))
    assert rows["est_curvature"][-1] == pytest.approx(result.estimate["curvature"])
    assert rows["std_gradient"][-1] == pytest.approx(result.std["gradient"])


def test_netcdf_xarray_and_csv_agree():
    dfs_pulses.run(example("nv-cryo"), shots=700, seed=1, out="x.dfs")
    data = dfs_pulses.to_xarray("x.dfs")
    with xarray.open_dataset(dfs_pulses.export("x.dfs", "x.nc")) as stored:
        xarray.testing.assert_identical(stored, data)
    rows = np.genfromtxt(dfs_pulses.export("x.dfs", "x.csv"), delimiter=",", names=True)
    assert all(np.array_equal(rows[name], data[name]) for name in rows.dtype.names)
    assert (data["est_dipole"].units, data["sensing_time"].units) == ("nT", "s")


def test_an_export_that_the_disk_has_no_room_for_leaves_the_old_one(monkeypatch):
    dfs_pulses.run(example(), shots=100, seed=1, out="x.dfs")
    old = dfs_pulses.export("x.dfs", "x.nc", shots=5).read_bytes()
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=5000))
    with pytest.raises(OSError, match=r"less free: 'x\.nc'"):
        dfs_pulses.export("x.dfs", "x.nc")
    assert [path.read_bytes() for path in Path().glob("*.nc")] == [old]


def test_exports_have_the_lab_time_and_the_moving_truth():
    result = dfs_pulses.run(
        example(simulation={"drift": {"gradient": "2 pT/s"}}), shots=300, seed=1
    )
    data = dfs_pulses.to_xarray(result.file)
    seconds = np.array([float(program.duration) / 1e9 for program in result.plan.programs()])
    assert data["time"].values[1:] == pytest.approx(np.cumsum(seconds[data["setting"]])[:-1])
    assert data["true_gradient"].values == pytest.approx(0.2 + 2e-3 * data["time"].values)
    assert set(data["true_curvature"].values) == {-0.1}


def test_each_group_has_its_parity_phase_and_herald():
    result = dfs_pulses.run(heralded_pairs(), shots=2000, seed=1)
    dfs_pulses.export(result.file, "x.csv")
    rows = np.genfromtxt(dfs_pulses.export(result.file, "x.csv"), delimiter=",", names=True)
    data = dfs_pulses.to_xarray(result.file)
    assert not {"parity", "theta", "heralded"} & set(rows.dtype.names)
    assert json.loads(data.attrs["groups"]) == [PAIRS] * len(result.plan.rates)
    config = result.plan.config
    shifts = np.array(config.simulation.truth) @ config.signal_coupling
    for group, (one, other) in enumerate(PAIRS):
        herald, parity = rows[f"herald{group}"], rows[f"parity{group}"]
        assert herald.mean() == pytest.approx(0.7, abs=0.04)
        assert np.array_equal(parity, herald * (-1) ** (rows[f"q{one}"] + rows[f"q{other}"]))
        phase = (result.plan.vertices * shifts)[data["vertex"]][:, [one, other]].sum(axis=1)
        fringe = herald * np.cos(phase * rows["sensing_time"] + rows[f"theta{group}"])
        assert parity @ fringe / (fringe @ fringe) == pytest.approx(0.95, abs=0.25)


def test_a_vertex_with_fewer_groups_has_zeros_for_the_rest():
    tables = line(7, sensing={"check_share": 0.3}, platform={"gate_error": 0.2})
    data = dfs_pulses.to_xarray(dfs_pulses.run(tables, shots=300, seed=1).file)
    counts = np.array([len(groups) for groups in json.loads(data.attrs["groups"])])
    last, has_it = counts.max() - 1, counts[data["vertex"]] == counts.max()
    assert not has_it.all()
    assert np.array_equal(data[f"parity{last}"] != 0, has_it)
    assert not data[f"theta{last}"][~has_it].any()


def test_the_turned_qubits_are_those_whose_analysis_pulse_is_turned():
    result = dfs_pulses.run(ion_pair(platform={"presence": 0.75}), shots=200, seed=1)
    data = dfs_pulses.to_xarray(result.file)
    assert set(data["turned1"].values) == {0, 1}
    axes = {
        setting: next(
            x.phase for x in result.plan.pulses(setting) if x.role == "analysis" and x.qubit
        )
        for setting in set(data["setting"].values.tolist())
    }
    turns = np.array([axes[setting] for setting in data["setting"].values]) / np.pi
    assert np.ptp(np.cos(np.pi * (turns - data["turned1"].values))) < 1e-9


def test_compile_writes_groups_and_qubits_as_numbers_with_spaces():
    dfs_pulses.compile_programs(heralded_pairs(), "out", shots=5)
    settings, pulses = (
        list(csv.DictReader(Path(f"out/{name}.csv").read_text().splitlines()))
        for name in ("settings", "pulses")
    )
    assert settings[1]["groups"] == "0 1 | 2 3 | 5 6"
    assert settings[1]["thetas"].split() == [settings[1]["theta"]] * 3
    assert {row["qubits"] for row in pulses if row["line"] == "entangle2"} == {"5 6"}

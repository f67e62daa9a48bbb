"""Shots that were taken elsewhere."""

import csv
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from cli.in_process import cli, cli_json
from dfs_pulses import InputError
from grouped_labs import heralded_pairs, line
from qiskit_lab import QiskitLab
from support import ROOT, example, ion_pair, recorded

DATA = ROOT.parent / "shared" / "data"
PER_PT = 2 * np.pi * 28e-3 * 0.1  # the pair's phase
SLOPE = 2 * np.pi * 33.6e-3 * 0.08 * 4.9**2  # the phase of the three measured ions, per pT/um²
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the scans carry no licence to ship them")


@pytest.mark.slow
def test_qiskit_recovers_its_field_through_compile_and_import():
    config = dfs_pulses.init()
    dfs_pulses.compile_programs(config, "out", shots=8000)
    x = np.array(example()["array"]["positions"]) / 5
    circuits = [path.read_text("utf-8") for path in sorted(Path("out").glob("*.qasm"))]
    lab = QiskitLab(circuits, 2 * np.pi * 28 * (0.13 * x - 0.21 * x**2 + 17))
    order = np.loadtxt("out/order.csv", delimiter=",", skiprows=1, dtype=int)[:, 1]
    shots = np.column_stack([order, lab.sample(order, np.random.default_rng(1))])
    np.savetxt("shots.csv", shots, header="setting q0 q1 q2 q3")
    result = cli_json("import", config, "shots.csv", "--out", "x.dfs")
    for name, truth in ("gradient", 0.13), ("curvature", -0.21):
        assert abs(result["estimate"][name] - truth) < 4 * result["std"][name] < 0.027
    assert result["reliable"]
    assert "taken as bits" in result["warnings"][0]
    assert result == cli_json("analyze", "x.dfs")
    assert "a longer table" in cli("resume", "x.dfs", status=2).stderr
    with Path("out/pulses.csv").open() as file:
        pulses = list(csv.DictReader(file))
    assert {int(row["setting"]) for row in pulses} == set(range(len(circuits)))
    assert {"line", "start", "length", "phase"} <= pulses[0].keys()


@pytest.mark.parametrize(
    "name", [pytest.param("ion-real-lab", marks=pytest.mark.slow), "nv-cryo", "ion-tracking"]
)
def test_an_export_comes_back_as_it_was(name):
    original = dfs_pulses.run(example(name), shots=700, seed=1)
    back = dfs_pulses.import_shots(example(name), dfs_pulses.export(original.file, "x.csv"))
    assert back.estimate == pytest.approx(original.estimate)
    assert back.std == pytest.approx(original.std)


def rewrite(path, change):
    """Let `change` alter a dict of the table's columns."""
    rows = np.genfromtxt(path, delimiter=",", names=True)
    change(columns := {name: rows[name] for name in rows.dtype.names})
    np.savetxt("changed.csv", np.column_stack(list(columns.values())), header=" ".join(columns))
    return "changed.csv"


@pytest.mark.parametrize(
    "tables",
    [
        heralded_pairs(),
        pytest.param(line(12, sensing={"chop": True, "check_share": 0.1}), marks=pytest.mark.slow),
    ],
)
def test_an_export_of_groups_that_were_aimed_anew_comes_back_as_it_was(tables):
    original = dfs_pulses.run(tables, shots=3000, seed=1)
    table = dfs_pulses.export(original.file, "x.csv")
    assert recorded(original.file)[0].max() >= len(dfs_pulses.plan(tables).settings())
    back = dfs_pulses.import_shots(tables, table)
    assert back.estimate == pytest.approx(original.estimate, rel=1e-9)
    assert back.std == pytest.approx(original.std, rel=1e-9)
    assert dfs_pulses.analyze(back.file).estimate == back.estimate


def test_a_table_of_groups_is_refused_without_its_phases_or_with_other_groups():
    tables = heralded_pairs()
    table = dfs_pulses.export(dfs_pulses.run(tables, shots=1500, seed=1).file, "x.csv")
    with pytest.raises(InputError, match=r"has no setting .* `theta1` is missing"):
        dfs_pulses.import_shots(tables, rewrite(table, lambda x: x.pop("theta1")))
    with pytest.raises(InputError, match="line 1501: `theta2` is"):
        dfs_pulses.import_shots(tables, rewrite(table, lambda x: np.add.at(x["theta2"], -1, 0.4)))
    with pytest.raises(InputError, match="`parity0` is"):
        dfs_pulses.import_shots(tables, rewrite(table, lambda x: x.update(q1=x["q2"], q2=x["q1"])))


def test_a_scan_of_groups_of_different_sizes_finds_the_field():
    groups, generator = [[0, 1], [2, 3, 4, 5]], np.random.default_rng(1)
    tables = line(6, platform={"groups": groups, "readout": "bits"})
    tables["signal"], tables["simulation"] = [tables["signal"][0] | {"range": "300 pT"}], {}
    (k,) = dfs_pulses.plan(tables).vertices
    own = k * np.linspace(-1, 1, 6) * 200 * PER_PT / 10
    phase, bits = (
        generator.integers(16, size=4000) * np.pi / 16,
        generator.integers(2, size=(4000, 6)),
    )
    for group in groups:
        mean = 0.7 * np.cos(len(group) * phase + own[group].sum())
        bits[:, group[0]] = (
            bits[:, group[1:]].sum(1) + (generator.random(4000) > (1 + mean) / 2)
        ) % 2
    np.savetxt("scan.csv", np.column_stack([phase, bits]), header="phase q0 q1 q2 q3 q4 q5")
    result = dfs_pulses.import_shots(tables, "scan.csv")
    assert abs(result.estimate["gradient"] - 200) < 4 * result.std["gradient"] < 50
    assert result.reliable
    np.savetxt("pi.csv", np.column_stack([phase / np.pi, bits]), header="phase q0 q1 q2 q3 q4 q5")
    with pytest.raises(InputError, match=r"phase \(pi\)"):
        dfs_pulses.import_shots(tables, "pi.csv")


def scan(offset, phases, generator, contrast=0.9):
    first = generator.integers(0, 2, len(phases))
    odd = generator.random(len(phases)) > (1 + contrast * np.cos(2 * phases + offset)) / 2
    return np.column_stack([phases, first, first ^ odd])


def test_a_scan_at_any_phases_gives_what_fringe_does():
    generator = np.random.default_rng(1)
    np.savetxt(
        "scan.csv", scan(1.1, generator.uniform(-5, 9, 4000), generator), header="phase q0 q1"
    )
    tables, fit = ion_pair({"range": "130 pT"}), dfs_pulses.fringe("scan.csv")
    result = dfs_pulses.import_shots(tables, "scan.csv")
    sign = result.plan.vertices[0, 1]
    assert result.estimate["d"] * PER_PT * sign == pytest.approx(fit.offset, abs=0.002)
    assert result.std["d"] * PER_PT == pytest.approx(fit.offset_std, rel=0.02)
    assert result.reliable
    wide = dfs_pulses.import_shots(ion_pair(), "scan.csv")
    assert wide.estimate == pytest.approx(result.estimate)
    assert "the ranges allow others" in wide.health["ambiguous"]


@pytest.mark.parametrize(
    ("size", "named"), [(np.pi, r"phase \(pi\)"), (np.pi / 180, "degrees"), (0.5, "divide it by 2")]
)
def test_a_scan_in_another_unit_is_refused_by_that_units_name(size, named):
    shots = scan(0.4, np.repeat(np.arange(12) * np.pi / 12, 100), np.random.default_rng(1))
    np.savetxt("scan.csv", shots / [size, 1, 1], header="phase q0 q1")
    with pytest.raises(InputError, match=named):
        dfs_pulses.import_shots(ion_pair({"range": "130 pT"}), "scan.csv")


def test_a_lone_detector_is_not_called_dead_where_a_scan_ends_on_the_fringes_top():
    shots = scan(0.4, np.repeat(np.arange(12) * np.pi / 12, 200), np.random.default_rng(1))
    np.savetxt("scan.csv", np.c_[shots[:, 0], shots[:, 1:].sum(axis=1)], header="phase q0")
    tables = ion_pair({"range": "130 pT"}, platform={"readout": "bits", "detectors": [[0, 1]]})
    assert dfs_pulses.import_shots(tables, "scan.csv").health == {}
    shots[-1500:, 1:] = 0
    np.savetxt("dead.csv", np.c_[shots[:, 0], shots[:, 1:].sum(axis=1)], header="phase q0")
    assert not dfs_pulses.import_shots(tables, "dead.csv").reliable


def test_shots_of_another_config_are_refused_or_point_to_it():
    taken = dfs_pulses.run(ion_pair({"range": "130 pT"}), shots=2000, seed=1)
    with pytest.raises(InputError, match="Use the config that the shots were taken for"):
        dfs_pulses.import_shots(ion_pair(), dfs_pulses.export(taken.file, "x.csv"))
    np.savetxt("bare.csv", np.column_stack(recorded(taken.file)[:2]), header="setting q0 q1")
    result = dfs_pulses.import_shots(ion_pair(), "bare.csv")
    assert not result.reliable
    assert any("can change what its numbers mean" in text for text in result.warnings)


def test_counted_shots_look_like_no_drift():
    generator = np.random.default_rng(1)
    shots = scan(0.4, np.repeat(np.arange(8) * np.pi / 8, 1000), generator)
    rows, counts = np.unique(shots, axis=0, return_counts=True)
    np.savetxt("scan.csv", np.column_stack([rows, counts]), header="phase q0 q1 count")
    result = dfs_pulses.import_shots(ion_pair({"range": "130 pT"}), "scan.csv")
    assert (result.shots, result.health) == (8000, {})


def measured_ions(chop, **platform):
    sensitivity = ["33.6 GHz/T", "67.2 GHz/T", "33.6 GHz/T"]
    return {
        "array": {"unit": "um", "positions": [-4.9, 0, 4.9]},
        "signal": [{"name": "q", "profile": "x**2 / 2", "unit": "pT/um^2", "range": "7 pT/um^2"}],
        "noise": [{"name": "constant", "profile": "1"}, {"name": "gradient", "profile": "x"}],
        "sensing": {"time": "80 ms", "chop": chop},
        "platform": {"preset": "ca40", "sensitivity": sensitivity, **platform},
    }


@needs_data
@pytest.mark.parametrize(
    ("name", "contrast", "offset", "std"),  # by binomial likelihood
    [
        ("ghz-level1", 0.4524, 0.5219, 0.0458),
        ("ghz-level2", 0.3595, 1.8497, 0.0595),
        ("ghz-level3", 0.4408, 2.7669, 0.0475),
        ("product-level1", 0.1411, 0.4121, 0.1503),
        ("product-gaps", 0.1323, -0.2577, 0.1656),
    ],
)
def test_each_measured_scan_gives_its_offset_and_no_false_alarm(name, contrast, offset, std):
    state = (
        {"contrast": 0.14, "preparation": "product"} if "product" in name else {"contrast": 0.41}
    )
    result = dfs_pulses.import_shots(measured_ions(False, **state), DATA / f"{name}.csv")
    assert result.estimate["q"] * SLOPE == pytest.approx(offset, abs=0.002)
    # A contrast above the stated one counts as lower, in case it is luck.
    luck = max(1, contrast / state["contrast"])
    assert result.std["q"] * SLOPE == pytest.approx(std * luck, rel=0.03)
    assert result.contrast == pytest.approx([contrast], abs=0.006)
    assert result.health == {}


@needs_data
def test_measured_scans_give_the_field_that_their_offsets_imply():
    """The reference offsets are 0.5219 ± 0.0458 and 1.8497 ± 0.0595, by binomial likelihood."""
    levels = [np.loadtxt(DATA / f"ghz-level{n}.csv", delimiter=",", skiprows=1) for n in (1, 2)]
    rows = np.vstack([np.insert(level, 0, on, axis=1) for on, level in enumerate(levels)])
    np.savetxt("both.csv", rows, header="source phase q0 q1 q2")
    result = dfs_pulses.import_shots(measured_ions(True, contrast=0.41), "both.csv")
    assert result.estimate["q"] * SLOPE == pytest.approx(1.8497 - 0.5219, abs=0.005)
    assert result.std["q"] * SLOPE == pytest.approx(np.hypot(0.0458, 0.0595), rel=0.05)
    assert result.reliable
    assert "fringes" in dfs_pulses.figures(result)


@pytest.mark.parametrize(
    ("tables", "text", "message"),
    [
        (ion_pair(), "setting,q0,q1\n0,0,0\n99,1,1", "line 3: the plan has no setting 99"),
        (ion_pair(), "setting,q0\n0,0", "readings q0, but the config's detectors give q0, q1"),
        (ion_pair(platform={"readout": "bits"}), "setting,q0,q1\n0,0,7", "line 2: q1 reads 7"),
        (ion_pair(), "setting,phase,q0,q1\n0,0,0,0", "both `setting` and `phase`"),
        (
            ion_pair(),
            "setting,vertex,q0,q1\n0,5,0,0",
            "line 2: `vertex` is 5, but the config has 0",
        ),
        (ion_pair(), "setting,source,q0,q1\n0,0,0,0", "`source` is 0, but the config has 1"),
        (ion_pair(), "setting,theta,q0,q1\n0,6.283,0,0\n0,1,0,0", "line 3: `theta` is 1, but"),
        (
            ion_pair(),
            "phase,sensing_time (ms),q0,q1\n0,100,0,0\n1,2,0,0",
            "line 3: `sensing_time` is 0.002, but the config has 0.1",
        ),
        (ion_pair(), "phase,source,q0,q1\n0,0,0,0", "set chop = true"),
        (ion_pair(), "phase,q0,q1\n0,0,0\n1.5707963,0,1", "same point of the fringe"),
        (ion_pair(sensing={"chop": True}), "phase,q0,q1\n0,0,0", "needs a column `source`"),
        (
            ion_pair(sensing={"chop": True}),
            "phase,source,q0,q1\n0,1,0,0\n1,1,0,0",
            "no shot of.*off",
        ),
        (example("ion-tracking"), "phase,q0,q1\n0,0,0", "`wander` can be followed only"),
        (example("ion-tracking"), "setting,q0,q1,count\n0,0,0,9", "with `count` also `time`"),
        (example(), "phase,q0,q1,q2,q3\n0,0,0,0,0", "needs a column `vertex`"),
        (ion_pair(platform={"readout_error_0": [0, 0.1]}), "setting,bits\n0,01", "which end"),
    ],
)
def test_a_table_that_does_not_fit_is_named_and_leaves_no_file(tables, text, message):
    Path("shots.csv").write_text(text)
    with pytest.raises(InputError, match=f"shots.csv.*{message}"):
        dfs_pulses.import_shots(tables, "shots.csv", out="x.dfs")
    assert not Path("x.dfs").exists()


def test_an_import_that_loses_the_race_for_its_name_leaves_the_winners_file(monkeypatch):
    Path("shots.csv").write_text("setting,q0,q1\n0,0,0")
    dfs_pulses.import_shots(ion_pair(), "shots.csv", out="x.dfs")
    monkeypatch.setattr("dfs_pulses.campaign.importing.new_path", lambda *_: Path("x.dfs"))
    with pytest.raises(InputError, match="never overwritten"):
        dfs_pulses.import_shots(ion_pair(), "shots.csv")
    assert dfs_pulses.analyze("x.dfs").shots == 1


def test_minutes_are_not_taken_for_seconds():
    moving = ion_pair({"wander": "1 nT", "correlation_time": "20 h"}, platform={"readout": "bits"})
    played = dfs_pulses.run(moving, shots=600, seed=1)
    settings, readings, _, _ = recorded(played.file)
    seconds = 0.11 * np.arange(600)
    for name, times in ("minutes", seconds / 60), ("coarse", seconds // 20 * 20):
        np.savetxt(name, np.column_stack([times, settings, readings]), header="time setting q0 q1")
    with pytest.raises(InputError, match=r"minutes: the times span 1\.1 s, but .* Give seconds"):
        dfs_pulses.import_shots(moving, "minutes")
    assert dfs_pulses.import_shots(moving, "coarse").shots == 600
    steady = ion_pair({"range": "6 nT"}, platform={"readout": "bits"})
    with pytest.raises(InputError, match="Give seconds"):
        dfs_pulses.import_shots(steady, "minutes")
    with dfs_pulses.start(moving, out="told.dfs", seed=1) as campaign:
        block, seconds = slice(0), dfs_pulses.to_xarray(played.file)["time"].values
        while campaign.result().shots < 400:
            block = slice(block.stop, block.stop + len(campaign.ask()))
            campaign.tell(readings[block], seconds[block])
        block = slice(block.stop, block.stop + len(campaign.ask()))
        crowded = seconds[block.start] + (seconds[block] - seconds[block.start]) / 60
        with pytest.raises(InputError, match=r"Give seconds.*Nothing was stored"):
            campaign.tell(readings[block], crowded)


@pytest.mark.slow
def test_compile_leaves_no_program_of_an_earlier_plan():
    hdawg = example("ion-hdawg", run={"block_shots": 10})
    many = dfs_pulses.compile_programs(hdawg, "out", shots=30)
    Path("out/setting_notes.txt").write_text("the lab's own")
    Path("out/setting_900.qasm").write_text("of a larger plan")
    few = dfs_pulses.compile_programs(hdawg, "out", shots=5)
    assert set(Path("out").iterdir()) == {*few, Path("out/setting_notes.txt")}
    assert set(many) - set(few)

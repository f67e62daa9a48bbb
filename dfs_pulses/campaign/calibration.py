"""Measuring contrast, phase offsets and count distributions. The signals may stay on."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.campaign.analysis import split_herald, whole_number
from dfs_pulses.campaign.calibration_file import default_path, settings_of
from dfs_pulses.campaign.planner import make_plan
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.phasors import Phasors, fit_phasors
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.records import Calibration, FringeCalibration
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.sequencing.templates import Templates
from dfs_pulses.storage.files import PathLike, replacing

_ECHO_PHASES = np.arange(4) * np.pi / 2
_HIGHEST_READING = 200_000


def calibrate(
    config: ConfigLike,
    *,
    shots: int = 2000,
    seed: int = 0,
    out: PathLike | None = None,
    dry_run: bool = False,
    drivers: Mapping[str, Driver] | None = None,
) -> Calibration:
    """Play `shots` shots of each fringe and of each reference state, and save what they show.

    The file goes beside the config, where `run` finds it, unless `out` names another place.
    """
    config = load_config(config)
    shots, seed = whole_number("shots", shots, least=16), whole_number("seed", seed, least=0)
    path = Path(out) if out is not None else default_path(config, dry_run)
    if path is None:
        raise InputError("a config without a file has no place for its calibration; give `out`")
    plan, wiring = make_plan(config, drivers)
    with naming(config.path):
        rack = Rack(config, wiring, dry_run).prepare(plan.programs() + _extra_programs(plan))
    model = plan._model
    repeats = [*(-(-shots // model.phases[model.fringe])), *[-(-shots // 4)] * 4, shots, shots]
    order = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(repeats)), repeats))
    with replacing(path, rb'"holds_for"' if out is not None else b"") as scratch:
        with rack.running():
            size = min(rack.block_shots, 10_000)
            blocks = [rack.play(order[i : i + size], i, seed) for i in range(0, len(order), size)]
        calibration = _evaluate(plan, dry_run, order, *split_herald(config, np.concatenate(blocks)))
        scratch.write_text(calibration.model_dump_json(), encoding="utf-8")
    return calibration.model_copy(update={"file": str(path)})


def _extra_programs(plan: Plan) -> list[object]:
    """An echo (k = 0), which feels no field, at four phases; then all in |0⟩; then all in |1⟩."""
    sequencer = plan._sequencer
    echo = sequencer.echo()
    schedules = [sequencer.schedule(echo, theta) for theta in _ECHO_PHASES]
    schedules += [sequencer.reference(0), sequencer.reference(1)]
    builder = Templates(sequencer.controls)
    return [builder.build(schedule, "reference").create_program() for schedule in schedules]


def _evaluate(plan: Plan, dry_run: bool, order: Ints, readings: Ints, kept: Bools) -> Calibration:
    model, settings = plan._model, len(plan._model.theta)
    states = [np.minimum(readings[order == settings + 4 + s], _HIGHEST_READING) for s in (0, 1)]
    size = max(2, 1 + max(int(state.max()) for state in states))
    counts = tuple(tuple(np.bincount(c, minlength=size).tolist() for c in s.T) for s in states)
    readout = Readout.of(plan.config.platform, counts)
    parity = readout.weights(readings).prod(axis=1) * kept
    sums: Floats = np.array([np.bincount(order, parity**power) for power in (1, 2)])

    # The near half of the phases plays +k and shows φ + offset. The far half shows φ - offset.
    groups = np.concatenate([2 * model.fringe + model.far, np.full(4, 2 * len(model.phases))])
    found = _phasors(groups, np.concatenate([model.theta, _ECHO_PHASES]), sums[:, : settings + 4])
    echo, near, opposite = found.value[-1], found.value[:-1:2], found.value[1::2]
    offset = np.angle(near * opposite.conj()) / 2
    offset += np.pi * (np.cos(offset - np.angle(echo)) < 0)  # the echo settles the half turn
    offset_std = np.sqrt(found.variance[:-1:2] + found.variance[1::2]) / 2
    contrast = np.minimum((np.abs(near) + np.abs(opposite)) / 2, 1)
    contrast_std = np.sqrt(1 / found.radial[:-1:2] + 1 / found.radial[1::2]) / 2
    clear = (contrast > 5 * contrast_std) & (found.significance[-1] > 16)
    offset = np.where(clear, np.angle(np.exp(1j * offset)), 0)

    warnings = [
        f"Vertex {model.vertex[f]} at {model.time[f]:.3g} s shows no clear fringe, so its offset "
        "stays uncorrected. Check the pulses, or take more shots."
        for f in np.flatnonzero(~clear)
    ]
    expected = plan._readout.efficiencies
    if blind := [f"q{j}" for j in np.flatnonzero(readout.efficiencies < 0.5 * expected)]:
        warnings.append(
            f"A flip changes the readings of {', '.join(blind)} far less than configured. Check "
            "that it is a π pulse (pi_time, amplitude, a `flip` stage), and check the detectors."
        )
    columns = (
        model.vertex,
        model.time,
        contrast,
        contrast_std,
        offset,
        np.minimum(offset_std, np.pi),
    )
    return Calibration(
        date=datetime.now(UTC),
        holds_for=settings_of(plan, dry_run),
        fringes=tuple(
            FringeCalibration(**dict(zip(FringeCalibration.model_fields, row, strict=True)))
            for row in zip(*(column.tolist() for column in columns), strict=True)
        ),
        counts=counts,
        warnings=tuple(warnings),
    )


def _phasors(groups: Ints, theta: Floats, sums: Floats) -> Phasors:
    member, turn = np.eye(groups.max() + 1)[groups], np.exp(1j * theta)
    return fit_phasors(sums[1] @ member, sums[0] * turn @ member, sums[1] * turn**2 @ member)

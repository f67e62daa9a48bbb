"""Calibrating through ask and tell, with a lab's own script or the rack as the player."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Bools, Ints
from dfs_pulses.campaign import told
from dfs_pulses.campaign.preparing import prepare, script_block_shots
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.experiment import references
from dfs_pulses.experiment.calibration import Calibration
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.rack import Incident, Rack
from dfs_pulses.sequencing.forms.pulse_table import PulseRow, pulse_rows
from dfs_pulses.sequencing.forms.qasm import to_qasm
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import Schedule
from dfs_pulses.storage.calibration_file import ON_EMULATORS, conditions, default_path
from dfs_pulses.storage.files import PathLike, replacing, require_replaceable
from dfs_pulses.views.plan import Plan

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_FEWEST_SHOTS = 16  # one for each analysis phase
_LONGEST_BLOCK = 10_000


class _Calibrator:
    """The shots of a calibration, whoever plays them. They are kept in memory until the end."""

    def __init__(
        self, experiment: Experiment, shots: int, seed: int, out: PathLike | None, simulated: bool
    ) -> None:
        self.experiment, self._simulated = experiment, simulated
        self.seed: int = whole_number("seed", seed, least=0)
        shots = whole_number("shots", shots, _FEWEST_SHOTS)
        path = Path(out) if out is not None else default_path(experiment.config, simulated)
        if path is None:
            raise InputError("a config without a file has no place for its calibration; give `out`")
        self.path, self._mark = path, rb'"holds_for"' if out is not None else b""
        require_replaceable(path, self._mark)
        self._order = references.order(experiment, shots, self.seed)
        self._blocks: list[tuple[Ints, Bools]] = []
        self.shots = 0

    def ask(self, most: int) -> Ints | None:
        order = self._order[self.shots :][: min(most, _LONGEST_BLOCK)]
        return order.copy() if len(order) else None

    def tell(self, readings: Ints, valid: Bools) -> None:
        self._blocks.append((readings, valid))
        self.shots += len(valid)

    def save(self, *warnings: str) -> Calibration:
        readings, valid = map(np.concatenate, zip(*self._blocks, strict=True))
        for setting in np.setdiff1d(self._order, self._order[valid]):
            raise InputError(f"no shot of setting {setting} was valid; calibrate again")
        found = references.evaluate(self.experiment, self._order[valid], readings[valid])
        invalid = f"{np.count_nonzero(~valid)} shots that are not valid were left out."
        found["warnings"] += warnings + (invalid,) * (not valid.all())
        calibration = Calibration(
            version=2,
            date=datetime.now(UTC),
            holds_for=conditions(self.experiment, self._simulated),
            **found,
        )
        with replacing(self.path, self._mark) as scratch:
            scratch.write_text(calibration.model_dump_json(), encoding="utf-8")
        return calibration.model_copy(update={"file": str(self.path)})


class CalibrationRun:
    """What `start_calibration` returns. It is played by the same loop as a `Campaign`.

    Its settings are the plan's own, then an echo that feels no field, then all qubits in |0⟩, and
    last all in |1⟩. The file is written when the last block is told.

    Attributes:
        file: the calibration file's path.
        measurements: the names of the readings that each shot needs, in their order.
    """

    def __init__(self, calibrator: _Calibrator) -> None:
        self._calibrator, self._experiment = calibrator, calibrator.experiment
        self.file = calibrator.path
        self.measurements = self._experiment.config.platform.measurements
        self._schedules = references.schedules(self._experiment)
        self._templates = Templates(self._experiment.sequencer.controls)
        self._block_shots = script_block_shots(self._experiment, self._experiment.config.run)
        self._asked: Ints | None = None
        self._any_valid = False
        self._found: Calibration | None = None

    def ask(self) -> Ints | None:
        """The setting numbers (shots,) to play next, in this order; None once all are told."""
        self._asked = self._calibrator.ask(self._block_shots)
        return self._asked

    def tell(
        self,
        readings: ArrayLike | Mapping[str, ArrayLike],
        times: Any = None,
        valid: ArrayLike | None = None,
    ) -> None:
        """As `Campaign.tell`. A calibration has no use for `times`."""
        if self._asked is None:
            raise InputError("there is no block to tell of; call `ask` first")
        flags, platform = told.valid_of(valid, len(self._asked)), self._experiment.config.platform
        self._calibrator.tell(
            told.readings_of(readings, platform, flags, not self._any_valid), flags
        )
        self._asked, self._any_valid = None, self._any_valid or bool(flags.any())
        if self._calibrator.ask(1) is None:
            self.result()

    def result(self) -> Calibration:
        """What was measured, once every block is told."""
        if self._calibrator.ask(1) is not None:
            raise InputError("the calibration is not finished; go on until `ask` returns None")
        self._found = self._found or self._calibrator.save()
        return self._found

    def settings(self) -> list[dict[str, Any]]:
        """A row for each `setting`, with its `source`. Those of the plan are as it lists them."""
        rows = Plan(self._experiment).settings()
        further = list(enumerate(self._schedules))[len(rows) :]
        return rows + [
            {"setting": number, "source": int(any(pulse.line == "source" for pulse in each.pulses))}
            for number, each in further
        ]

    def pulses(self, setting: int) -> list[PulseRow]:
        """The pulses of the setting with this number, in the order in which they start."""
        return pulse_rows(self._experiment.sequencer, self._schedule(setting))

    def program(self, setting: int) -> "Loop":
        """The setting with this number as a qupulse program, with times in ns."""
        return self._templates.program(self._schedule(setting))

    def qasm(self, setting: int) -> str:
        """The setting with this number as an OpenQASM 3 program."""
        return to_qasm(self._experiment.sequencer, self._schedule(setting))

    def _schedule(self, setting: int) -> Schedule:
        count = len(self._schedules)
        if (number := int(whole_number("setting", setting, least=0))) >= count:
            raise InputError(f"there is no setting {number}; they count from 0 to {count - 1}")
        return self._schedules[number]

    def close(self) -> None:
        """Nothing is held open. A calibration that is not finished writes no file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def start_calibration(
    config: ConfigLike, *, shots: int = 2000, seed: int = 0, out: PathLike | None = None
) -> CalibrationRun:
    """Begin a calibration that your own script plays. The signals may stay on.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        shots: of each fringe, and of each reference state.
        seed: fixes the order of shots.
        out: where to save it; by default beside the config, where `start` and `import` find it.
    """
    experiment, _ = prepare(load_config(config))
    return CalibrationRun(_Calibrator(experiment, shots, seed, out, simulated=False))


def calibrate(
    config: ConfigLike,
    *,
    shots: int = 2000,
    seed: int = 0,
    out: PathLike | None = None,
    dry_run: bool = False,
    drivers: Mapping[str, Driver] | None = None,
) -> Calibration:
    """Measure each fringe's contrast and phase offset, and the detectors' counts.

    The signals may stay on.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        shots: of each fringe, and of each reference state.
        seed: fixes the order of shots and the simulated lab.
        out: where to save it; by default beside the config, where `run` finds it.
        dry_run: let the simulated lab play, as it does anyway if there are no instruments.
        drivers: by name, in addition to the installed ones.
    """
    config = load_config(config)
    experiment, wiring = prepare(config, drivers)
    with naming(config.path):
        rack = Rack(config, wiring, dry_run).prepare(references.programs(experiment))
    calibrator = _Calibrator(experiment, shots, seed, out, rack.simulated)
    incidents: list[Incident] = []
    rack.on_incident = incidents.append
    with rack.running():
        while (order := calibrator.ask(rack.block_shots)) is not None:
            readings = rack.play(order, calibrator.shots, calibrator.seed)
            calibrator.tell(readings, rack.valid)
    replays = f"{len(incidents)} blocks were played again, the last because of this: "
    warnings = [replays + last.reason for last in incidents[-1:]]
    if any("emulated" in identity.lower() for identity in rack.identities.values()):
        warnings.append(ON_EMULATORS)
    return calibrator.save(*warnings)

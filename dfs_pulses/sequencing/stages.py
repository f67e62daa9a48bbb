"""A lab's own qupulse templates, in place of built-in stages."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfs_pulses.config.platform import Platform, Stage, StageName
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.vetting import vet_template

_NO_REVERSAL = "its release 0.10 saves a TimeReversalPT but plays none; write the mirror image out"
_MAPPING = "qupulse.pulses.mapping_pulse_template.MappingPulseTemplate"
_SEQUENCE = "qupulse.pulses.sequence_pulse_template.SequencePulseTemplate"
_MAX_REPEATS = 10_000
_TRIAL_POINTS = np.array(
    [0.13, 0.41, 0.87]
)  # of a piece; not its middle, where sin(x) / x is 0 / 0
_FLOAT_NOISE = 1e-6  # ns; 4.03 * 1000 is 4030.0000000000005
_STEPS_PER_NS = 1024  # to which noisy times are rounded; a power of two keeps them exact


@dataclass(frozen=True)
class _Built:
    """The template that one qubit plays, its length, and its first window's start and length."""

    template: Any
    length: int
    window: tuple[int, int]


class CustomStage:
    """A template and the values of its parameters. docs/stages.md says what it must do."""

    def __init__(self, name: StageName, stage: Stage, platform: Platform, grid: int) -> None:
        self._name, self._stage, self._platform, self._grid = name, stage, platform, grid
        self._built: dict[int, _Built] = {}
        try:
            self._template = _load(stage.template)
            channels = set(self._template.defined_channels)
            parameters = set(self._template.parameter_names)
        except Exception as error:  # qupulse's errors share no base class
            why = str(error.__cause__ or error)[:200]
            raise self._refuse(f"not a usable qupulse template: {why}") from None
        self._local = name in ("flip", "analysis")
        self._axes = [channel[-1] for channel in platform.drive_channels(0)]
        if self._local and not channels <= set(self._axes):
            raise self._refuse(f"its channels must be named {self._axes}, not {channels}")
        if not all(isinstance(channel, str) and channel.islower() for channel in channels):
            raise self._refuse(f"its channels need lower-case names, not {channels}")
        heralds = name == "prepare" and platform.heralds
        for gate in {"count"} if name == "readout" else {"herald"} if heralds else set():
            if gate not in channels:
                raise self._refuse(f"it needs the detectors' gate, a channel named {gate!r}")
        if name == "analysis" and "phase" not in parameters:
            raise self._refuse("it needs a parameter `phase`, the angle of its axis from x")
        if missing := parameters - {"qubit", "phase", "start", *stage.parameters}:
            raise self._refuse(f"give values for {sorted(missing)} under `parameters`")
        self.extra_channels = set() if self._local else channels
        self.phase = stage.phase

    def _refuse(self, why: str) -> InputError:
        return InputError(f"platform.stages.{self._name}: {why}")

    def sensing(self, default: float) -> float:
        """The ns of idling that would pick up the same phase as this stage."""
        return default if self._stage.sensing_time is None else self._stage.sensing_time * 1e9

    def template(self, qubit: int, phase: float, start: int) -> Any:
        """The qupulse template on the shot's channels, for `phase` in rad and `start` in ns."""
        return self._mapped(self._build(qubit).template, qubit, phase, start)

    def length(self, qubit: int = 0) -> int:
        """In ns."""
        return self._build(qubit).length

    def window(self) -> tuple[int, int]:
        """Start and length of the template's first measurement window, or else of the whole."""
        return self._build(0).window

    def _mapped(self, template: Any, qubit: int, phase: float, start: int) -> Any:
        from qupulse.pulses import MappingPT

        values = {"qubit": qubit, "phase": phase, "start": start} | self._stage.parameters
        drives = dict(zip(self._axes, self._platform.drive_channels(qubit), strict=True))
        return MappingPT(
            template,
            parameter_mapping={name: values[name] for name in template.parameter_names},
            channel_mapping={
                channel: drives[channel] if self._local else channel
                for channel in template.defined_channels
            },
            measurement_mapping={name: f"stage_{name}" for name in template.measurement_names},
        )

    def _build(self, qubit: int) -> _Built:
        if qubit not in self._built:
            try:
                template = self._template
                program = self._mapped(template, qubit, 0.0, 0).create_program()
                if program is not None and _has_float_noise(program):
                    template = _load(self._stage.template, round_times=True)
                    program = self._mapped(template, qubit, 0.0, 0).create_program()
                _try_formulas(program)
            except Exception as error:  # qupulse's errors share no base class
                why = _NO_REVERSAL if "TimeReversalPulseTemplate" in str(error) else error
                raise self._refuse(f"qupulse cannot build it: {why}") from None
            self._built[qubit] = _Built(template, *self._measure(program))
        return self._built[qubit]

    def _measure(self, program: Any) -> tuple[int, tuple[int, int]]:
        length = float(program.duration) if program is not None else 0.0
        if length <= 0 or length % self._grid:
            raise self._refuse(
                f"it lasts {length!r} ns; make that a multiple of the grid, {self._grid} ns"
            )
        if max(loop.repetition_count for loop in program.get_depth_first_iterator()) > _MAX_REPEATS:
            raise self._refuse(f"it repeats a part more than {_MAX_REPEATS} times")
        windows = [
            (int(starts[0] + _FLOAT_NOISE), int(lengths[0] + _FLOAT_NOISE))
            for starts, lengths in program.get_measurement_windows().values()
        ]
        return int(length), min(windows, default=(0, int(length)))


def _load(text: str, *, round_times: bool = False) -> Any:
    """The template in a JSON text, if all of its text is harmless. Raises ValueError if not."""
    from qupulse.serialization import JSONSerializableDecoder

    pulse = json.loads(text, object_hook=_nameless)
    vet_template(pulse)
    if round_times:
        pulse = _rewritten(pulse, _with_rounded_times)
    pulse = _kept_apart(_rewritten(pulse, _with_inner_mapping_kept_apart))
    return _rewritten(pulse, JSONSerializableDecoder(storage={}).filter_serializables)


def _rewritten(value: Any, change: Callable[[dict[str, Any]], Any]) -> Any:
    """Parsed JSON with each table passed through `change`, the innermost first."""
    if isinstance(value, dict):
        return change({key: _rewritten(item, change) for key, item in value.items()})
    return [_rewritten(item, change) for item in value] if isinstance(value, list) else value


def _nameless(table: dict[str, Any]) -> dict[str, Any]:
    """qupulse saves a named part in a file of its own, and `compile` writes whole programs."""
    names = ("#identifier", "name") if "#type" in table else ()
    return {key: value for key, value in table.items() if key not in names}


def _kept_apart(pulse: dict[str, Any]) -> dict[str, Any]:
    """qupulse merges a mapping into one around it, and fails if the inner one drops a channel."""
    drops = pulse["#type"] == _MAPPING and None in pulse.get("channel_mapping", {}).values()
    return {"#type": _SEQUENCE, "subtemplates": [pulse]} if drops else pulse


def _with_inner_mapping_kept_apart(table: dict[str, Any]) -> dict[str, Any]:
    if table.get("#type") != _MAPPING:
        return table
    return table | {"template": _kept_apart(table["template"])}


def _try_formulas(program: Any) -> None:
    """Sample each piece. A formula that qupulse cannot evaluate raises only then."""
    for loop in program.get_depth_first_iterator() if program is not None else ():
        if loop.is_leaf():
            times = float(loop.waveform.duration) * _TRIAL_POINTS
            for channel in loop.waveform.defined_channels:
                with np.errstate(all="ignore"):
                    levels = loop.waveform.get_sampled(channel, times.copy())
                if not np.isfinite(levels).all():
                    raise ValueError(f"the level of {channel} is not a finite number")


def _has_float_noise(program: Any) -> bool:
    """Whether a piece lasts nearly, but not exactly, a whole number of steps."""
    loops = program.get_depth_first_iterator()
    steps = [float(loop.waveform.duration) * _STEPS_PER_NS for loop in loops if loop.is_leaf()]
    return any(0 < abs(count - round(count)) < _FLOAT_NOISE * _STEPS_PER_NS for count in steps)


def _with_rounded_times(pulse: dict[str, Any]) -> dict[str, Any]:
    """A pulse's JSON, with its duration or the times of its entries rounded."""
    if "#type" not in pulse:
        return pulse
    for field in pulse.keys() & {"duration", "duration_expression"}:
        pulse[field] = _rounded(pulse[field])
    for point in pulse.get("time_point_tuple_list", ()):
        point[0] = _rounded(point[0])
    # A table checks the order of its times symbolically, which SymPy cannot do under a floor.
    # So each formula becomes a parameter, and is rounded outside of the table.
    names: dict[str, str] = {}
    for entries in pulse.get("entries", {}).values():
        for entry in entries:
            entry[0] = _rounded(entry[0])
            if isinstance(entry[0], str):
                entry[0] = names.setdefault(entry[0], f"rounded_time_{len(names)}")
    mapping = {name: formula for formula, name in names.items()}
    return {"#type": _MAPPING, "template": pulse, "parameter_mapping": mapping} if names else pulse


def _rounded(time: float | str) -> float | str:
    if isinstance(time, str):
        return f"floor(({time}) * {_STEPS_PER_NS} + 1/2) / {_STEPS_PER_NS}"
    return round(time * _STEPS_PER_NS) / _STEPS_PER_NS

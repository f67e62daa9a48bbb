"""The AWGs of a HardwareSetup, as one AWG."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qupulse.program.loop import Loop
from qupulse.program.waveforms import Waveform
from qupulse.utils.types import TimeType

from dfs_drivers.bridge import awg5000
from dfs_drivers.common.lowering import Limits, lower, to_runs
from dfs_drivers.common.vendor import talking_to
from dfs_drivers.common.waiting import wait_played
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block

PROGRAM = "dfs_pulses"
MAX_SHOTS = 1000  # qupulse builds and walks an object for each step of a block, which is slow
_MAX_LOOPS = 100_000  # for the same reason, blocks of long shots are cut to this many steps
_WHERE = "HardwareSetup"


@dataclass(frozen=True)
class Controls:
    """The lab's arguments to `Bridge`, and the setup's name for each of our `measurements`."""

    start: Callable[[], object]
    stop: Callable[[], object]
    finished: Callable[[], bool] | None
    operations: Mapping[Any, Any]
    measurements: dict[str, str] = field(default_factory=dict)


class _Samples(Waveform):  # type: ignore[misc]
    """Samples by channel, as a qupulse waveform."""

    def __init__(self, columns: Mapping[Any, Floats], duration: Any) -> None:
        super().__init__(duration)
        self._columns = columns
        self._key = duration, frozenset((key, x.tobytes()) for key, x in columns.items())

    @property
    def compare_key(self) -> Any:
        return self._key

    @property
    def defined_channels(self) -> set[Any]:
        return set(self._columns)

    def unsafe_get_subset_for_channels(self, channels: Any) -> "_Samples":
        return _Samples({key: self._columns[key] for key in channels}, self.duration)

    def unsafe_sample(self, channel: Any, sample_times: Floats, output_array: Any = None) -> Any:
        column = self._columns[channel]
        index = (sample_times * (len(column) / float(self.duration)) + 1e-6).astype(int)
        output_array = np.empty(len(index)) if output_array is None else output_array
        output_array[:] = column[np.minimum(index, len(column) - 1)]
        return output_array


class Awgs:
    """An `Awg` that plays on the `setup`. `wiring` maps our channels to the setup's."""

    honours = ()

    def __init__(
        self,
        setup: Any,
        controls: Controls,
        wiring: dict[str, Any],
        limits: Limits,
        max_steps: int | None,
        leader: bool,
    ) -> None:
        self._setup, self._controls, self._wiring = setup, controls, wiring
        self._limits, self._max_steps, self._leader = limits, max_steps, leader
        self.grid, self.frame = limits.grid, limits.frame
        self._started = 0.0

    def configure(self, config: Config) -> None:
        """Refuse a line trigger."""
        if config.line_trigger:
            raise InputError(
                "sensing.line_trigger: a qupulse program cannot wait for a trigger between two "
                "shots; leave the key out, or use one of our drivers for the AWG"
            )

    def prepare(self, programs: Sequence[Loop]) -> int:
        """Lower the programs, refuse what does not fit, and return the most shots in a block."""
        from qupulse.hardware.setup import MarkerChannel

        limits, outputs = self._limits, self._setup.registered_channels()
        shots = [to_runs(program, list(self._wiring), limits.rate) for program in programs]
        levels = np.concatenate([shot.levels for shot in shots]).T
        for (name, target), column in zip(self._wiring.items(), levels, strict=True):
            marker = any(isinstance(output, MarkerChannel) for output in outputs[target])
            if marker and not np.isin(column, (0, 1)).all():
                raise InputError(
                    f"wiring.{name} = {target!r}: this is a marker, and the channel has levels "
                    "other than 0 and 1; wire it to a playback channel"
                )
        # qupulse's AWG drivers sample every waveform in full, so idles go to them as repeats.
        lowered = lower(shots, limits)
        self._steps = lowered.programs
        self._waves = [
            _Samples(
                dict(zip(self._wiring.values(), wave.T, strict=True)),
                TimeType.from_fraction(len(wave) * limits.grid, limits.rate.numerator),
            )
            for wave in lowered.waves
        ]
        self._windows = [program.get_measurement_windows() for program in programs]
        longest = max(map(len, self._steps))
        if self._max_steps is None:
            return max(1, min(MAX_SHOTS, _MAX_LOOPS // longest))
        if longest > self._max_steps:
            raise InputError(
                f"a shot needs {longest} sequence steps, and {self._max_steps} fit; use fewer "
                "pulses, or raise the bridge's max_steps if the AWGs have more"
            )
        return min(MAX_SHOTS, self._max_steps // longest)

    def _program(self, order: Ints) -> Loop:
        shots = []
        for program in order.tolist():
            steps = [
                Loop(waveform=self._waves[step.wave], repetition_count=step.repeats)
                for step in self._steps[program]
                if step.wave is not None
            ]
            windows = [
                (target, begin, length)
                for name, target in self._controls.measurements.items()
                for begin, length in zip(*self._windows[program][name], strict=True)
            ]
            shots.append(Loop(children=steps, measurements=windows))
        return Loop(children=shots)

    def native(self, order: Ints) -> Mapping[str, bytes]:
        """No files: the setup's own drivers make the native programs when they upload."""
        return {}

    def connect(self) -> str:
        """Refuse an AWG at another sample rate, and return the kinds of AWG."""
        rate = float(self._limits.rate * 10**9)
        with talking_to(_WHERE):
            for awg in self._setup.known_awgs:
                if abs(float(awg.sample_rate) - rate) > 1e-9 * rate:
                    raise InstrumentError(
                        f"{awg.identifier} runs at {float(awg.sample_rate):g} Hz, not {rate:g} Hz; "
                        "change it, or the bridge's sample_rate"
                    )
            return identity(self._setup.known_awgs)

    def upload(self) -> None:
        """Recover from a failed upload. A HardwareSetup takes the waveforms with each block."""
        with talking_to(_WHERE), awg5000.able_to_upload():
            for awg in filter(awg5000.is_one, self._setup.known_awgs):
                if not awg.synchronized:
                    awg.synchronize()

    def arm(self, block: Block) -> None:
        """Send the block as one program, and arm the setup's AWGs and DACs with it."""
        with talking_to(_WHERE):
            self._replace_program(self._program(block.order))
            for dac, operations in self._controls.operations.items():
                dac.register_operations(PROGRAM, operations)
            self._setup.arm_program(PROGRAM)
        self._started = time.monotonic()

    def _replace_program(self, program: Loop) -> None:
        """An AWG may swallow an upload's error, and must not play the last block instead."""
        awgs = self._setup.known_awgs
        for awg in awgs:
            if PROGRAM in awg.programs:
                awg.remove(PROGRAM)
        with _logged_errors(awgs) as errors, awg5000.able_to_upload():
            self._setup.register_program(PROGRAM, program, update=True)
        for error in errors:
            raise InstrumentError(f"an upload failed: {type(error).__name__}: {error}") from error
        for awg in self._setup.registered_programs[PROGRAM].awgs_to_upload_to:
            if PROGRAM not in awg.programs:
                raise InstrumentError(f"{awg.identifier} did not take the block; see its log")

    def start(self) -> None:
        """Call the lab's `start`."""
        with talking_to(_WHERE):
            self._controls.start()
        self._started = time.monotonic()

    def wait(self, block: Block) -> None:
        """Poll the lab's `finished`, or without one let the block's duration pass."""
        if self._controls.finished is not None:
            with talking_to(_WHERE):
                wait_played(self._controls.finished, block, self._leader, self._started)
            return
        # A follower's start is not known, so its whole duration counts from now.
        played = time.monotonic() - self._started if self._leader else 0.0
        if block.cancelled.wait(max(0.0, block.duration - played)):
            raise InstrumentError("the block was given up")

    def safe(self) -> None:
        """Disarm every AWG and then call the lab's `stop`, even if one of these steps fails.

        `stop` comes last because qupulse's Tabor and Tektronix drivers switch outputs on in `arm`.
        """
        with talking_to(_WHERE), ExitStack() as steps:  # they run in reverse
            steps.callback(self._controls.stop)
            for awg in self._setup.known_awgs:
                steps.callback(awg.arm, None)

    def close(self) -> None:
        """The connections are the lab's."""


def identity(devices: Iterable[Any]) -> str:
    """What a campaign file records of these AWGs or DACs: their classes."""
    return "qupulse HardwareSetup," + ",".join(sorted(type(device).__name__ for device in devices))


@contextmanager
def _logged_errors(awgs: Iterable[Any]) -> Iterator[list[BaseException]]:
    """Collect the exceptions that these AWGs write to their loggers instead of raising them."""
    errors: list[BaseException] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and record.exc_info and record.exc_info[1]:
            errors.append(record.exc_info[1])
        return True

    with ExitStack() as stack:
        for awg in awgs:
            if isinstance(logger := getattr(awg, "logger", None), logging.Logger):
                logger.addFilter(collect)
                stack.callback(logger.removeFilter, collect)
        yield errors

"""A lab's existing qupulse HardwareSetup, as one AWG and one detector."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from qupulse.program.loop import Loop
from qupulse.program.waveforms import Waveform
from qupulse.utils.types import TimeType

from dfs_drivers.common.lowering import Limits, lower, to_runs
from dfs_drivers.common.options import per_ns
from dfs_drivers.common.vendor import talking_to
from dfs_drivers.common.waiting import wait_played
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.sections import Section, blame
from dfs_pulses.errors import InputError, InstrumentError, suggest
from dfs_pulses.instruments import Awg, Block, Detector, InstrumentConfig

__all__ = ["Bridge"]

PROGRAM = "dfs_pulses"
_WHERE = "HardwareSetup"


class Bridge:
    """Pass `awg` and `detector` as `drivers=`. Wiring names the setup's channels and measurements.

    A level of 1 reaches the setup as 1 V, before each channel's voltage_transformation. qupulse
    cannot start, stop or poll an AWG, so the lab says how: `start` triggers the armed AWGs, `stop`
    makes their outputs safe, and `finished` tells whether they are done; without it, a block is
    given its duration. `sample_rate` is in Hz. Waveforms have `min_samples` or more, in steps of
    `granularity`. `operations` holds, by DAC, what to pass to its register_operations.
    """

    def __init__(
        self,
        setup: Any,
        *,
        sample_rate: float,
        start: Callable[[], object],
        stop: Callable[[], object],
        finished: Callable[[], bool] | None = None,
        min_samples: int = 192,
        granularity: int = 16,
        operations: Mapping[Any, Any] | None = None,
    ) -> None:
        if not 1 <= granularity <= min_samples or min_samples % granularity:
            raise InputError(
                f"min_samples = {min_samples} must be a positive multiple of "
                f"granularity = {granularity}"
            )
        with blame("sample_rate", sample_rate):
            self._limits = Limits(per_ns(sample_rate), min_samples, granularity, 2**20)
        self._setup, self._start, self._stop, self._finished = setup, start, stop, finished
        self._operations = dict(operations or {})
        self._measurements: dict[str, str] = {}

    def awg(self, config: InstrumentConfig) -> Awg:
        return _Awgs(self, _wiring(config, self._setup.registered_channels()), config.leader)

    def detector(self, config: InstrumentConfig) -> Detector:
        # qupulse has no public way to list the masks.
        masks = self._setup._measurement_map
        wiring = _wiring(config, masks)
        for name, target in wiring.items():
            if len(masks[target]) != 1:
                raise InputError(f"wiring.{name} = {target!r} has several masks; give it one")
        self._measurements |= wiring
        return _Dacs({name: tuple(*masks[target]) for name, target in wiring.items()})


def _wiring(config: InstrumentConfig, known: Mapping[Any, Any]) -> dict[str, Any]:
    Section.parse(config.options)  # there are no keys of its own
    wiring = config.wiring
    for name, target in wiring.items():
        with blame(f"wiring.{name}", target):
            if target not in known:
                raise ValueError(f"not in the setup; {suggest(str(target), map(str, known))}")
            if list(wiring.values()).count(target) > 1:
                raise ValueError("something else is wired there too; move one of them")
    return dict(wiring)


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


class _Awgs:
    def __init__(self, bridge: Bridge, wiring: dict[str, Any], leader: bool) -> None:
        self._bridge, self._setup, self._wiring = bridge, bridge._setup, wiring
        self._leader = leader
        self.grid, self.frame = bridge._limits.grid, bridge._limits.frame

    def prepare(self, programs: Sequence[Loop]) -> int:
        from qupulse.hardware.setup import MarkerChannel

        limits, outputs = self._bridge._limits, self._setup.registered_channels()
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
        return 1000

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
                for name, target in self._bridge._measurements.items()
                for begin, length in zip(*self._windows[program][name], strict=True)
            ]
            shots.append(Loop(children=steps, measurements=windows))
        return Loop(children=shots)

    def native(self, order: Ints) -> Mapping[str, bytes]:
        return {}  # the setup's own drivers make it, when they upload

    def connect(self) -> str:
        rate = float(self._bridge._limits.rate * 10**9)
        with talking_to(_WHERE):
            for awg in self._setup.known_awgs:
                if abs(float(awg.sample_rate) - rate) > 1e-9 * rate:
                    raise InstrumentError(
                        f"{awg.identifier} runs at {float(awg.sample_rate):g} Hz, not {rate:g} Hz; "
                        "change it, or the bridge's sample_rate"
                    )
            return _identity(self._setup.known_awgs)

    def upload(self) -> None:
        """A HardwareSetup takes waveforms and order in one piece, which `arm` sends."""

    def arm(self, block: Block) -> None:
        with talking_to(_WHERE):
            self._setup.register_program(PROGRAM, self._program(block.order), update=True)
            for dac, operations in self._bridge._operations.items():
                dac.register_operations(PROGRAM, operations)
            self._setup.arm_program(PROGRAM)

    def start(self) -> None:
        with talking_to(_WHERE):
            self._bridge._start()

    def wait(self, block: Block) -> None:
        if self._bridge._finished is not None:
            with talking_to(_WHERE):
                wait_played(self._bridge._finished, block, self._leader)
        elif block.cancelled.wait(block.duration):
            raise InstrumentError("the block was given up")

    def safe(self) -> None:
        with talking_to(_WHERE):
            try:
                self._bridge._stop()
            finally:
                for awg in self._setup.known_awgs:
                    awg.arm(None)

    def close(self) -> None:
        """The connections are the lab's."""


class _Dacs:
    """The setup arms its DACs along with its AWGs, and owns their connections."""

    def __init__(self, masks: dict[str, tuple[Any, ...]]) -> None:
        self._masks = masks

    def prepare(self, windows: Mapping[str, float]) -> int:
        return 1000

    def connect(self) -> str:
        return _identity({dac for dac, _ in self._masks.values()})

    def read(self, block: Block) -> Mapping[str, Ints]:
        outcomes = {}
        for dac in dict.fromkeys(dac for dac, _ in self._masks.values()):
            masks = {name: mask for name, (owner, mask) in self._masks.items() if owner is dac}
            with talking_to(type(dac).__name__):
                data = dac.measure_program(list(masks.values()))
                values = {name: np.asarray(data[mask], float) for name, mask in masks.items()}
            for name, found in values.items():
                if found.ndim != 1 or not (np.isfinite(found) & (found == np.rint(found))).all():
                    raise InstrumentError(
                        f"{masks[name]} must give one whole number a window; register an "
                        "operation that counts or thresholds"
                    )
                outcomes[name] = found.astype(np.int64)
        return outcomes

    def arm(self, block: Block) -> None: ...

    def safe(self) -> None: ...

    def close(self) -> None: ...


def _identity(devices: set[Any]) -> str:
    return "qupulse HardwareSetup," + ",".join(sorted(type(device).__name__ for device in devices))

"""What a lab says about its HardwareSetup, and the two drivers that are made from that."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from dfs_drivers.bridge import awg5000
from dfs_drivers.bridge.awgs import Awgs, Controls
from dfs_drivers.bridge.dacs import Dacs
from dfs_drivers.common.lowering import Limits
from dfs_drivers.common.options import per_ns
from dfs_pulses.config.sections import Section, blame
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.instruments import Awg, Detector, InstrumentConfig

_MAX_REPEATS = 2**20


class Bridge:
    """Plays through a qupulse `HardwareSetup`. Pass `awg` and `detector` as `drivers=`.

    The config's wiring names the setup's channels and measurements. A level of 1 reaches the setup
    as 1 V, before each channel's voltage_transformation.

    qupulse cannot start, stop or poll an AWG, so the lab says how. `start` triggers the armed AWGs,
    `stop` makes their outputs safe, and `finished` tells whether they are done; without it, a block
    is given its duration. `operations` holds, by DAC, what to pass to its register_operations.

    `sample_rate` is in Hz. Waveforms have `min_samples` or more, in steps of `granularity`. A block
    takes at most `max_steps` steps of a sequencer, and a step repeats at most `max_repeats` times.
    If the setup has one of qupulse's TektronixAWG, its limits are kept as well.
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
        max_steps: int | None = None,
        max_repeats: int = _MAX_REPEATS,
    ) -> None:
        if not 1 <= granularity <= min_samples or min_samples % granularity:
            raise InputError(
                f"min_samples = {min_samples} must be a positive multiple of "
                f"granularity = {granularity}"
            )
        for name, value in ("max_steps", max_steps), ("max_repeats", max_repeats):
            if value is not None and not (isinstance(value, Integral) and value > 0):
                raise InputError(f"{name} = {value!r} must be a positive whole number")
        with blame("sample_rate", sample_rate):
            self._limits = Limits(per_ns(sample_rate), min_samples, granularity, max_repeats)
        self._setup, self._max_steps = setup, max_steps
        self._controls = Controls(start, stop, finished, dict(operations or {}))

    def awg(self, config: InstrumentConfig) -> Awg:
        """The driver of all the setup's AWGs, for a table that wires channels to the setup's."""
        wiring = _wiring(config, self._setup.registered_channels())
        limits, max_steps = self._limits, self._max_steps
        if any(map(awg5000.is_one, self._setup.known_awgs)):
            granules = math.ceil(awg5000.MIN_SAMPLES / limits.granule)
            limits = replace(
                limits,
                minimum=max(limits.minimum, granules * limits.granule),
                longest=min(limits.longest, awg5000.MAX_REPEATS),
            )
            max_steps = max_steps or awg5000.MAX_STEPS
        return Awgs(self._setup, self._controls, wiring, limits, max_steps, config.leader)

    def detector(self, config: InstrumentConfig) -> Detector:
        """The driver of all the setup's DACs, for a table that wires measurements to its own."""
        # qupulse has no public way to list the masks.
        masks = self._setup._measurement_map  # noqa: SLF001
        wiring = _wiring(config, masks)
        for name, target in wiring.items():
            if len(masks[target]) != 1:
                raise InputError(f"wiring.{name} = {target!r} has several masks; give it one")
        self._controls.measurements.update(wiring)
        return Dacs({name: tuple(*masks[target]) for name, target in wiring.items()})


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

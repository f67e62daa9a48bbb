"""The DACs of a HardwareSetup, as one detector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dfs_drivers.bridge.awgs import MAX_SHOTS, identity
from dfs_drivers.common.vendor import talking_to
from dfs_pulses.arrays import Ints
from dfs_pulses.errors import InstrumentError
from dfs_pulses.instruments import Block


class Dacs:
    """A `Detector`. `masks` holds the DAC and the mask's name for each measurement."""

    def __init__(self, masks: dict[str, tuple[Any, ...]]) -> None:
        self._masks = masks

    def prepare(self, windows: Mapping[str, float]) -> int:
        """Return the most shots in a block. The windows reach the DACs with each block."""
        return MAX_SHOTS

    def connect(self) -> str:
        """Return the kinds of DAC. The lab has connected them already."""
        return identity({dac for dac, _ in self._masks.values()})

    def read(self, block: Block) -> Mapping[str, Ints]:
        """Each measurement's outcomes (windows,), which must be whole numbers."""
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

    def arm(self, block: Block) -> None:
        """The setup arms its DACs along with its AWGs."""

    def safe(self) -> None:
        """qupulse has no way to stop a DAC."""

    def close(self) -> None:
        """The connections are the lab's."""

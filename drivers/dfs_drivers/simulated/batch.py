"""Consecutive shots that are simulated together."""

from dataclasses import dataclass

from dfs_drivers.simulated.dice import Dice
from dfs_drivers.simulated.programs import Programs
from dfs_pulses.arrays import Floats, Ints


@dataclass(frozen=True)
class Batch:
    """What is played, when, and with what luck.

    Attributes:
        order: (shots,) each shot's place in `programs`.
        start: (shots,) when each shot starts, in whole ns of lab time.
        history: which course the wandering fields take. A campaign has just one; to average over
            them, each shot gets its own.
    """

    programs: Programs
    order: Ints
    start: Ints
    dice: Dice
    history: Ints | int = 0

    @property
    def knots(self) -> Floats:
        """(K, shots) in ns: 0, the start and end of every pulse, and the end of the shot."""
        return self.programs.knots[:, self.order]

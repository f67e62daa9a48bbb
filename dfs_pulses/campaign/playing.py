"""Playing a campaign's next block on a rack, whose programs follow the campaign's settings."""

from collections.abc import Callable

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.experiment.clock import Span
from dfs_pulses.instruments.rack import Rack


class RackPlayer:
    """The `rack` holds the programs that the `acquisition` has in use when this is made."""

    def __init__(self, acquisition: Acquisition, rack: Rack) -> None:
        self._acquisition, self._rack = acquisition, rack
        self._loaded = acquisition.experiment.in_use
        acquisition.may_aim = True

    def play(
        self, order: Ints, meanwhile: Callable[[], None] | None = None
    ) -> tuple[Ints, Ints, Floats]:
        """The settings that were played, their readings and their lab times.

        After new programs were loaded, the instruments may take only the first part of `order`.
        The simulated lab is told the time; real instruments take the time that they take.
        """
        acquisition, rack = self._acquisition, self._rack
        if self._loaded != acquisition.experiment.in_use:
            if meanwhile:
                meanwhile()  # an upload takes long, so the last block is written first
            rack.replace(acquisition.experiment.programs())
            self._loaded, order = acquisition.experiment.in_use, order[: rack.block_shots]
        times = acquisition.times(order) if rack.simulated else None
        programs = order - self._loaded.start
        readings = rack.play(programs, acquisition.shots, acquisition.seed, times, meanwhile)
        if times is None:
            times = acquisition.times(order, Span(rack.began, rack.ended))
        return order, readings, times

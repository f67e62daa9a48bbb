"""The protocols of AWGs and detectors, and the entry points under which drivers are found."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from threading import Event
from typing import TYPE_CHECKING, Any, Literal, Protocol, runtime_checkable

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.model import InstrumentConfig, Simulation
from dfs_pulses.errors import InputError, suggest

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

DRIVER_GROUP = "dfs_pulses.drivers"
LAB_GROUP = "dfs_pulses.labs"

EventKind = Literal["paused", "resumed", "values"]


@dataclass(frozen=True)
class Block:
    """Shots that play in a row, without the host.

    `order` (shots,) indexes the programs, and `duration` is their usual total in seconds. `timeout`
    is how many seconds longer an instrument may take. `cancelled` is set when the block is given
    up: a driver that waits should wait on it and return soon. Only a simulated lab needs
    `first_shot`, `seed` and `times` (shots,), which holds each shot's start in seconds of lab time.
    `report` is the rack's end of `paused` and `log`.
    """

    order: Ints
    duration: float
    timeout: float = 10.0
    first_shot: int = 0
    seed: int = 0
    cancelled: Event = field(default_factory=Event)
    times: Floats | None = None
    report: Callable[[EventKind, str, Mapping[str, float]], None] = lambda *event: None

    @contextmanager
    def paused(self, reason: str) -> Iterator[None]:
        """Wait within this while the lab is busy with something else, before the first shot.

        No time-out runs meanwhile, the user is told, and lab time counts the pause. It belongs in
        `arm`, since the instruments that are armed later then need not wait.
        """
        self.report("paused", reason, {})
        try:
            yield
        finally:
            self.report("resumed", reason, {})

    def log(self, values: Mapping[str, float]) -> None:
        """Have the campaign file record these values, which hold from this block on."""
        self.report("values", "", {str(name): float(value) for name, value in values.items()})


class Instrument(Protocol):
    def connect(self) -> str:
        """Open the connection, refuse an unsuitable instrument, and return its identity.

        This changes no setting and no output.
        """

    def arm(self, block: Block) -> None:
        """Get ready for the block, dropping all that is left of an earlier one."""

    def safe(self) -> None:
        """Stop, and put every output in its safe state, even after a call broke off halfway."""

    def close(self) -> None:
        """Drop the connection, if there is one."""


@runtime_checkable
class Awg(Instrument, Protocol):
    """Plays qupulse programs. An armed follower starts on the first edge of the leader's `sync`.

    Pulse edges fall on multiples of `grid`, and shots last a multiple of `frame`, both in ns.
    One that cannot play shots back to back also has `shot_gap`, the seconds between two of them.
    No other AWG can keep step with it, so it has to be the only one. One whose `native` program
    serves every block has `one_program = True`.

    A config with "line_trigger" or "attempt_time" is refused, unless the AWG has that key in its
    `honours`. One that has `honours` is first shown the whole config, by `configure(config)`, and
    may refuse it there. `implied` names channels that it plays without a wire of their own.
    """

    @property
    def grid(self) -> int:
        """The ns between the times at which a pulse may begin or end."""

    @property
    def frame(self) -> int:
        """The ns of which a shot's length must be a multiple."""

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Lower the programs offline, refuse what does not fit, and return the most shots a block.

        Times are in ns. Levels run from -1 to 1, or are 0 and 1 on digital channels. The programs
        are shared with other instruments and must not be changed.
        """

    def native(self, order: Ints) -> Mapping[str, bytes]:
        """The instrument's own program for this order, offline, by file suffix such as ".seqc"."""

    def upload(self) -> None:
        """Apply the settings and send the prepared waveforms. The outputs stay off."""

    def start(self) -> None:
        """Start the armed block. Only the leader is asked to."""

    def wait(self, block: Block) -> None:
        """Return when the block has played, and raise what the instrument has to report."""


@runtime_checkable
class Detector(Instrument, Protocol):
    """Reports one whole number a shot for each measurement wired to it: a photon count or a bit."""

    def prepare(self, windows: Mapping[str, float]) -> int:
        """Take each measurement's gate length in seconds, and return the most shots a block."""

    def read(self, block: Block) -> Mapping[str, Ints]:
        """One outcome for every gate seen since `arm`, even if these are too few or too many.

        It is called when all AWGs have finished the block. Beside the measurements there may be
        "valid" (shots,), which is 0 for a shot that the lab knows to be bad, and else 1.
        """


class SimulatedAwg(Awg, Protocol):
    """The player of a simulated lab, which can also be asked for the truth."""

    def signals_at(self, times: Floats, seed: int) -> Floats:
        """(shots, signals) the true amplitudes at these lab times."""

    def set_world(self, simulation: Simulation) -> None:
        """Play into another lab from now on."""


Driver = Callable[[InstrumentConfig], Awg | Detector]


def find(group: str, name: str) -> Any:
    """What an installed package registered under this entry point."""
    installed = entry_points(group=group)
    if name not in installed.names:
        raise InputError(
            f"no driver {name!r} is installed; {suggest(name, sorted(installed.names))}"
        )
    return installed[name].load()

"""Playing blocks on the instruments, and leaving them safe whatever happens."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InstrumentError
from dfs_pulses.instruments.crew import Crew, Fault, raise_any
from dfs_pulses.instruments.events import Inbox, LabEvent
from dfs_pulses.instruments.pace import shot_seconds, spare_seconds
from dfs_pulses.instruments.protocols import LAB_GROUP, Awg, Block, Instrument, SimulatedAwg, find
from dfs_pulses.instruments.readings import VALID, by_name, checked, valid_shots
from dfs_pulses.instruments.threads import undisturbed, unwinding
from dfs_pulses.instruments.wiring import Wiring, gate_lengths, named

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_UPLOAD_TIMEOUTS = 60  # an upload may take this many times `run.timeout`
_NO_LIMIT = 1e9  # seconds
_FIRST_REST = 0.1  # seconds before a block is played again; each further rest is four times as long


@dataclass(frozen=True)
class Incident:
    """A block that was set aside, with whatever the detectors had given."""

    first_shot: int
    reason: str
    readings: Mapping[str, list[Any]] = field(default_factory=dict)


class Rack:
    """The instruments of a campaign: the config's own, or the simulated lab under their limits.

    `on_incident` and `on_event` are called from within `play`, in its thread. After it, `began` and
    `ended` hold the clock's readings, and `valid` (shots,) is false where a detector said so.
    """

    def __init__(self, config: Config, wiring: Wiring, dry_run: bool = False) -> None:
        self.simulated = dry_run or not config.instruments
        self.awgs, self._detectors, self._leader = wiring.awgs, wiring.detectors, wiring.leader
        if self.simulated:
            awg, detector = find(LAB_GROUP, "simulated")(config)
            self.awgs, self._detectors, self._leader = {"awg": awg}, {"detector": detector}, "awg"
        self.identities: dict[str, str] = {}
        self.on_incident: Callable[[Incident], None] = lambda incident: None
        self.on_event: Callable[[LabEvent], None] = lambda event: None
        self._config, self._wiring = config, wiring
        self._readings: dict[str, Ints] = {}
        self._connected = self._uploaded = False
        self.began = self.ended = 0.0
        self.valid = np.ones(0, dtype=bool)

    @property
    def lab(self) -> SimulatedAwg:
        """The simulated lab, if that is what plays."""
        return cast("SimulatedAwg", self.awgs["awg"])

    @property
    def _all(self) -> dict[str, Instrument]:
        return {**self.awgs, **self._detectors}

    def prepare(self, programs: Sequence["Loop"]) -> Self:
        """Refuse, offline, what the instruments cannot play, and size the blocks."""
        self._adopt(programs, self._wiring.prepare(programs))
        return self

    def replace(self, programs: Sequence["Loop"]) -> None:
        """Play these programs from the next block on. `block_shots` may change with them.

        They go to new drivers, so that none can hold on to a waveform of the old ones. If those
        refuse them with an InputError, the rack keeps the old programs.
        """
        wiring = self._wiring.anew()
        block_shots = wiring.prepare(programs)
        if not self.simulated:
            if self._connected:
                self._shut_down()
            self.awgs, self._detectors = wiring.awgs, wiring.detectors
        self._wiring = wiring
        self._adopt(programs, block_shots)

    def _adopt(self, programs: Sequence["Loop"], block_shots: int) -> None:
        self._programs, self.block_shots, self._uploaded = programs, block_shots, False
        durations = np.array([float(program.duration) / 1e9 for program in programs])
        gap = 0.0 if self.simulated else self._wiring.gap
        self._shot_seconds = shot_seconds(self._config, durations, gap)
        if self.simulated:
            self.awgs["awg"].prepare(programs)
            self._detectors["detector"].prepare(gate_lengths(programs[0]))

    def survey(self) -> tuple[dict[str, str], dict[str, BaseException]]:
        """Each instrument's identity or error. This sets nothing and plays nothing."""
        with closing(Crew(self._all, self._config.run.timeout)) as crew:
            found = crew.each(self._all, lambda instrument: instrument.connect())
            crew.each(self._all, lambda instrument: instrument.close())
        return found

    @contextmanager
    def running(self) -> Iterator[Self]:
        """Connect. On the way out, by an error, Ctrl-C or SIGTERM too, make every output safe."""
        with unwinding(), closing(Crew(self._all, self._config.run.timeout)) as self._crew:
            try:
                try:
                    self._connect()
                except Fault as fault:
                    raise InstrumentError(str(fault)) from None
                yield self
            except BaseException as error:
                for note in self._shut_down():
                    error.add_note(note)
                raise
            if unsafe := self._shut_down():
                raise InstrumentError("\n".join(unsafe))

    def play(
        self,
        order: Ints,
        first_shot: int,
        seed: int,
        times: Floats | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Ints:
        """Readings (shots, measurements). A block that fails is set aside and played again.

        `times` (shots,) tells a simulated lab the lab time. `meanwhile` is called while the block
        plays, once for each attempt, and also when the lab pauses, which may last for hours.
        """
        options, failures = self._config.run, 0
        seconds = float(self._shot_seconds[order].sum())
        timeout = options.timeout + spare_seconds(self._config, len(order))
        while True:
            block = Block(order, seconds, timeout, first_shot, seed, times=times)
            try:
                return self._attempt(block, meanwhile or (lambda: None))
            except Fault as fault:
                readings = {name: values.tolist() for name, values in self._readings.items()}
                self.on_incident(Incident(first_shot, str(fault), readings))
                if (failures := failures + 1) > options.retries:
                    raise InstrumentError(
                        f"the block from shot {first_shot} failed {failures} times: {fault}"
                    ) from None
            self._shut_down()
            time.sleep(min(_FIRST_REST * 4 ** (failures - 1), options.timeout))

    def _attempt(self, block: Block, meanwhile: Callable[[], None]) -> Ints:
        def deliver(event: LabEvent) -> None:
            self.on_event(event)
            if event.kind == "paused":
                meanwhile()

        self._readings = {}
        try:
            if not self._connected:
                self._connect()
            replies = self._play(block, Inbox(block.first_shot, deliver), meanwhile)
        finally:
            block.cancelled.set()
        return self._checked(replies, len(block.order))

    def _play(self, block: Block, inbox: Inbox, meanwhile: Callable[[], None]) -> dict[str, Any]:
        """Each detector's reply."""
        # Each instrument gets its own copy of the block, by which its events are known.
        calls = {
            name: (each, replace(block, report=partial(inbox.put, name)))
            for name, each in self._all.items()
        }

        def begin(names: Iterable[str], call: Callable[[Any, Block], Any]) -> dict[str, Any]:
            return self._crew.submit({name: calls[name] for name in names}, lambda x: call(*x))

        finish = partial(self._crew.results, paused=inbox.paused)
        loading = _UPLOAD_TIMEOUTS * self._config.run.timeout
        if not self._uploaded:
            finish(begin(self.awgs, lambda awg, _: awg.upload()), loading)
            self._uploaded = True
        followers = [name for name in self.awgs if name != self._leader]
        listeners = [name for name in self._detectors if name not in self.awgs]
        # An output may glitch as it is switched on, so each listens only after its source is armed.
        for group in [self._leader], followers, listeners:
            finish(begin(group, lambda each, block: each.arm(block)), loading)
        # Some AWGs load a sequence only when they are started.
        starting = begin([self._leader], lambda awg, _: awg.start())
        finish(starting, _NO_LIMIT if self.simulated else loading)
        started, playing = time.time(), begin(self.awgs, _wait)
        meanwhile()
        ends = finish(playing, block.duration + spare_seconds(self._config, len(block.order)))
        self.began, self.ended = max(started, inbox.resumed), max(ends.values())
        return finish(begin(self._detectors, lambda detector, block: detector.read(block)))

    def _checked(self, replies: Mapping[str, Any], shots: int) -> Ints:
        self.valid = np.ones(shots, dtype=bool)
        for name, reply in replies.items():
            try:
                readings = by_name(reply, self._wired_to(name), shots)
                self._readings |= readings
                if VALID in readings:
                    self.valid &= valid_shots(readings[VALID], shots)
            except InstrumentError as error:
                raise Fault(named(name, error)) from None
        try:
            return checked(self._config.platform, self._readings, shots)
        except InstrumentError as error:
            raise Fault(str(error)) from None

    def _wired_to(self, detector: str) -> list[str]:
        wires = [
            w for entry in self._config.instruments if entry.name == detector for w in entry.wiring
        ]
        return [name for name in self._config.platform.measurements if name in wires]

    def _connect(self) -> None:
        found, errors = self._crew.each(self._all, lambda instrument: instrument.connect())
        self.identities |= found
        raise_any(errors)
        self._crew.results(self._crew.submit(self._all, lambda instrument: instrument.safe()))
        self._connected = True

    def _shut_down(self) -> list[str]:
        """Make safe all that was ever reached, and say where that failed."""
        self._connected = self._uploaded = False
        with undisturbed():
            reached = {name: self._all[name] for name in self.identities}
            spares = {name: partial(self._make_safe_by_another_driver, name) for name in self.awgs}
            errors = self._crew.make_safe(reached, {} if self.simulated else spares)
            self._crew.disconnect(self._all)
        return [
            f"{named(name, error)}. Its outputs may still be on: check them by hand"
            for name, error in errors.items()
            if name in self.awgs
        ]

    def _make_safe_by_another_driver(self, name: str) -> None:
        awg = cast("Awg", self._wiring.make(name))
        awg.prepare(self._programs)
        with closing(awg):
            awg.connect()
            awg.safe()


def _wait(awg: Awg, block: Block) -> float:
    """The clock's reading at the block's end. The caller's own work may last longer."""
    awg.wait(block)
    return time.time()

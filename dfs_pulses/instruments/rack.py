"""Playing blocks on the instruments, and leaving them safe whatever happens."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments.protocols import LAB_GROUP, Awg, Block, Instrument, SimulatedAwg, find
from dfs_pulses.instruments.readings import by_name, checked
from dfs_pulses.instruments.threads import Worker, gather, undisturbed, unwinding
from dfs_pulses.instruments.wiring import Wiring, gate_lengths, named

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

T = TypeVar("T")
_UPLOAD_TIMEOUTS = 60  # an upload may take this many times `run.timeout`
_HANG_TIMEOUTS = 5  # and any call this many more, before its driver is taken to hang


@dataclass(frozen=True)
class Incident:
    """A block that was set aside, with whatever the detectors had given."""

    first_shot: int
    reason: str
    readings: Mapping[str, list[Any]] = field(default_factory=dict)


class Rack:
    """The instruments of a campaign: the config's own, or the simulated lab under their limits."""

    def __init__(self, config: Config, wiring: Wiring, dry_run: bool = False) -> None:
        self.simulated = dry_run or not config.instruments
        self.awgs, self._detectors, self._leader = wiring.awgs, wiring.detectors, wiring.leader
        if self.simulated:
            awg, detector = find(LAB_GROUP, "simulated")(config)
            self.awgs, self._detectors, self._leader = {"awg": awg}, {"detector": detector}, "awg"
        self.identities: dict[str, str] = {}
        self.on_incident: Callable[[Incident], None] = lambda incident: None
        self._config, self._wiring = config, wiring
        self._all: dict[str, Instrument] = {**self.awgs, **self._detectors}
        self._readings: dict[str, Ints] = {}
        self._uploaded = False
        self.began = self.ended = 0.0

    @property
    def lab(self) -> SimulatedAwg:
        """The simulated lab, if that is what plays."""
        return cast("SimulatedAwg", self.awgs["awg"])

    def prepare(self, programs: Sequence["Loop"]) -> Self:
        """Refuse, offline, what the instruments cannot play, and size the blocks."""
        self._programs, self.block_shots = programs, self._wiring.prepare(programs)
        self._durations = np.array([float(program.duration) / 1e9 for program in programs])
        if self.simulated:
            self.awgs["awg"].prepare(programs)
            self._detectors["detector"].prepare(gate_lengths(programs[0]))
        return self

    @contextmanager
    def _served(self) -> Iterator[None]:
        self._workers = {name: Worker() for name in self._all}
        try:
            yield
        finally:
            for worker in self._workers.values():
                worker.retire()

    def survey(self) -> tuple[dict[str, str], dict[str, BaseException]]:
        """Each instrument's identity or error. This sets nothing and plays nothing."""
        with self._served():
            found = self._each(self._all, lambda instrument: instrument.connect())
            self._each(self._all, lambda instrument: instrument.close())
        return found

    @contextmanager
    def running(self) -> Iterator[Self]:
        """Connect. On the way out, by an error, Ctrl-C or SIGTERM too, make every output safe."""
        with unwinding(), self._served():
            try:
                self._connect()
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
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Ints:
        """Readings (shots, measurements). A block that fails is set aside and played again.

        `times` (shots,) tells a simulated lab the lab time. `meanwhile` is called while the block
        plays, once for each attempt. Afterwards, `began` and `ended` hold the clock's readings.
        """
        options, attempt = self._config.run, 0
        callers_errors: list[InstrumentError] = []  # about instruments that are not ours

        def callers_work() -> None:
            try:
                meanwhile()
            except InstrumentError as error:
                callers_errors.append(error)
                raise

        while True:
            gaps = 0.0 if self.simulated else self._wiring.gap * len(order)
            seconds = float(self._durations[order].sum()) + gaps
            block = Block(order, seconds, options.timeout, first_shot, seed, times=times)
            self._readings = {}
            try:
                if attempt:
                    self._shut_down()
                    time.sleep(min(0.1 * 4 ** (attempt - 1), options.timeout))
                    self._connect()
                return self._play(block, callers_work)
            except InstrumentError as error:
                if callers_errors:
                    raise
                block.cancelled.set()
                readings = {name: values.tolist() for name, values in self._readings.items()}
                self.on_incident(Incident(first_shot, str(error), readings))
                if (attempt := attempt + 1) > options.retries:
                    raise InstrumentError(
                        f"the block from shot {first_shot} failed {attempt} times: {error}"
                    ) from error
            finally:
                block.cancelled.set()

    def _play(self, block: Block, meanwhile: Callable[[], None]) -> Ints:
        loading = _UPLOAD_TIMEOUTS * block.timeout
        if not self._uploaded:
            self._do(self.awgs, lambda awg: awg.upload(), loading)
            self._uploaded = True
        followers = dict(self.awgs)
        leader = {self._leader: followers.pop(self._leader)}
        listeners = {name: x for name, x in self._detectors.items() if name not in self.awgs}
        # An output may glitch as it is switched on, so each listens only after its source is armed.
        for group in leader, followers, listeners:
            self._do(group, lambda each: each.arm(block), loading)
        # Some AWGs load a sequence only when they are started.
        self._do(leader, lambda awg: awg.start(), 1e9 if self.simulated else loading)
        self.began = time.time()
        ends = self._do(self.awgs, partial(_wait, block), block.duration, meanwhile)
        self.ended = max(ends.values())
        shots = len(block.order)
        for name, reply in self._do(self._detectors, lambda detector: detector.read(block)).items():
            try:
                self._readings |= by_name(reply, self._wired_to(name), shots)
            except InstrumentError as error:
                raise InstrumentError(named(name, error)) from None
        return checked(self._config.platform, self._readings, shots)

    def _wired_to(self, detector: str) -> list[str]:
        wires = [
            w for entry in self._config.instruments if entry.name == detector for w in entry.wiring
        ]
        return [name for name in self._config.platform.measurements if name in wires]

    def _connect(self) -> None:
        found, errors = self._each(self._all, lambda instrument: instrument.connect())
        self.identities |= found
        _raise(errors)
        self._do(self._all, lambda instrument: instrument.safe())

    def _shut_down(self) -> list[str]:
        """Make safe all that was ever reached, and say where that failed."""
        self._uploaded = False
        with undisturbed():
            reached = {name: self._all[name] for name in self.identities}
            _, errors = self._each(reached, _make_safe)
            idle = {name: each for name, each in self._all.items() if name not in errors}
            for name in self.awgs.keys() & errors.keys():
                if self._workers[name].busy and self._made_safe_by_another_driver(name):
                    del errors[name]
            self._each(idle, lambda instrument: instrument.close())
        return [
            f"{named(name, error)}. Its outputs may still be on: check them by hand"
            for name, error in errors.items()
            if name in self.awgs
        ]

    def _made_safe_by_another_driver(self, name: str) -> bool:
        """A last resort for an AWG whose own driver is stuck in a call, with `safe` behind it."""

        def make_safe() -> None:
            awg = cast("Awg", self._wiring.make(name))
            awg.prepare(self._programs)
            with closing(awg):
                awg.connect()
                awg.safe()

        worker = Worker()
        attempt = worker.submit(make_safe)
        worker.retire()
        return not gather({name: attempt}, _HANG_TIMEOUTS * self._config.run.timeout)[1]

    def _each(
        self,
        which: Mapping[str, T],
        call: Callable[[T], Any],
        seconds: float = 0,
        early: bool = False,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> tuple[dict[str, Any], dict[str, BaseException]]:
        """Drivers keep their own time-outs. The limit here is for one that hangs."""
        futures = {name: self._workers[name].submit(partial(call, which[name])) for name in which}
        meanwhile()
        return gather(futures, seconds + _HANG_TIMEOUTS * self._config.run.timeout, early)

    def _do(
        self,
        which: Mapping[str, T],
        call: Callable[[T], Any],
        seconds: float = 0,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> dict[str, Any]:
        results, errors = self._each(which, call, seconds, early=True, meanwhile=meanwhile)
        _raise(errors)
        return results


def _wait(block: Block, awg: Awg) -> float:
    """The clock's reading at the block's end. The caller's own work may last longer."""
    awg.wait(block)
    return time.time()


def _make_safe(instrument: Instrument) -> None:
    """On a fresh connection, if the old one is broken."""
    try:
        instrument.safe()
    except Exception:
        with suppress(Exception):
            instrument.close()
        try:
            instrument.connect()
            instrument.safe()
        except Exception:
            with suppress(Exception):
                instrument.close()
            raise


def _raise(errors: Mapping[str, BaseException]) -> None:
    for error in errors.values():
        if not isinstance(error, InputError | InstrumentError | OSError):
            raise error
    if errors:
        refused = any(isinstance(error, InputError) for error in errors.values())
        text = "\n".join(named(name, error) for name, error in errors.items())
        raise (InputError if refused else InstrumentError)(text)

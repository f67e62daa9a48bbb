"""An AWG5200 or AWG70000 with the sequencer option."""

from dataclasses import dataclass, field
from threading import RLock

import numpy as np

from dfs_drivers.common.lowering import Runs
from dfs_drivers.emulators.base import AwgEmulator
from dfs_drivers.emulators.scpi import ScpiEmulator, require
from dfs_drivers.emulators.streams import Stream, compress, constant, join
from dfs_drivers.tektronix.driver import MODELS, Options, TektronixAwg
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.instruments import InstrumentConfig

_STEPS, _REPEATS = 16_383, 2**20
_SWITCH = ("0", "1")


@dataclass
class _Step:
    waves: dict[int, str] = field(default_factory=dict)
    sequence: str | None = None
    repeats: int | None = 1  # None: for ever
    wait: str = "OFF"


class TektronixEmulator(ScpiEmulator, AwgEmulator):
    """Holds waveforms and sequences under the limits of the config's model, and plays them."""

    keeps_time = True

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        name = Options.parse(config.options).model
        self.model = model = MODELS[name]
        self.identity = f"TEKTRONIX,{name},EMULATED,FV:0"
        self.waves: dict[str, tuple[Floats, Ints]] = {}
        self.sequences: dict[str, list[_Step]] = {}
        self._tracks: dict[str, int] = {}
        self._assets: dict[int, tuple[str, int]] = {}
        self._shots: dict[tuple[object, ...], Runs] = {}
        self._state, self._position = 0, 1
        self.marks = {
            "WLIS:LIST?": "upload",
            "OUTP:OFF": "arm",
            "AWGC:RUN:IMM": "start",
            "SOUR#:SCST?": "wait",
        }
        (low, high), spare = model.volts, len(model.marker_bits)
        self.settings = {
            "INST:MODE": ("AWG", ("AWG", "FGEN")),
            "CLOC:SOUR": ("INT", ("INT", "EFIX", "EVAR", "EXT")),
            "CLOC:SRAT": (str(model.max_rate), lambda rate: 1.5e3 <= rate <= model.max_rate),
            "SOUR#:DAC:RES": (str(model.bits), [str(model.bits - n) for n in range(spare + 1)]),
            "SOUR#:VOLT:LEV:IMM:AMPL": ("0.5", lambda volts: 2 * low <= volts <= 2 * high),
            "OUTP#:WVAL:ANAL:STAT": ("ZERO", ("FIRS", "ZERO")),
            "OUTP#:WVAL:MARK#": ("LOW", ("FIRS", "LOW", "HIGH")),
            "OUTP#:SVAL:MARK#": ("LOW", ("OFF", "LOW")),
            "OUTP#:STAT": ("0", _SWITCH),
            "OUTP:OFF": ("1", _SWITCH),
            "TRIG:SOUR": ("EXT", ("EXT", "INT")),
            "TRIG:SLOP": ("POS", ("POS", "NEG")),
            "TRIG:LEV": ("1.4", lambda volts: abs(volts) <= 5),
        }
        self.commands = {
            "WLIS:WAV:LMIN?": lambda: self.model.minimum,
            "WLIS:WAV:GRAN?": lambda: self.model.granule,
            "WLIS:LIST?": lambda: '"' + ",".join(self.waves) + '"',
            "WLIS:WAV:NEW": self._new_wave,
            "WLIS:WAV:DATA": lambda *arguments: self._fill(0, "<f4", *arguments),
            "WLIS:WAV:MARK:DATA": lambda *arguments: self._fill(1, "u1", *arguments),
            "WLIS:WAV:DEL": lambda name: require(self.waves.pop(name, None), "No such waveform"),
            "SLIS:SIZE?": lambda: len(self.sequences),
            "SLIS:NAME?": lambda n: f'"{["", *self.sequences][int(n)]}"',
            "SLIS:SEQ:STEP:MAX?": lambda: _STEPS,
            "SLIS:SEQ:STEP:RCO:MAX?": lambda: _REPEATS,
            "SLIS:SEQ:NEW": self._new_sequence,
            "SLIS:SEQ:DEL": self._delete_sequence,
            "SLIS:SEQ:STEP#:TASS#:WAV": self._assign_wave,
            "SLIS:SEQ:STEP#:TASS:SEQ": self._assign_sequence,
            "SLIS:SEQ:STEP#:RCO": self._repeat,
            "SLIS:SEQ:STEP#:WINP": self._wait,
            "SOUR#:CASS:SEQ": self._load,
            "SOUR#:CASS:CLE": lambda channel: self._assets.pop(channel, None),
            "SOUR#:SCST?": self._current_step,
            "AWGC:RUN:IMM": self._start,
            "AWGC:STOP:IMM": self._stop,
            "AWGC:RST?": lambda: self._state,
        }

    def driver(self, config: InstrumentConfig) -> TektronixAwg:
        """The real driver, pointed at this emulator."""
        return TektronixAwg(self.redirect(config))

    def _new_wave(self, name: str, size: str) -> None:
        require(name not in self.waves, "Waveform name exists")
        fine = self.model.minimum <= int(size) <= 2e9 and not int(size) % self.model.granule
        require(fine, "Invalid waveform length")
        self.waves[name] = np.zeros(int(size), np.float32), np.zeros(int(size), np.uint8)

    def _fill(self, part: int, dtype: str, name: str, start: str, size: str, block: bytes) -> None:
        require(name in self.waves, "No such waveform")
        data, target = np.frombuffer(block, dtype), self.waves[name][part][int(start) :]
        require(len(data) == int(size) <= len(target), "Block data error", -160)
        require(part or np.abs(data).max() <= 1, "Data out of range")
        target[: len(data)] = data
        self._shots.clear()

    def _new_sequence(self, name: str, steps: str, tracks: str) -> None:
        require(name not in self.sequences, "Sequence name exists")
        require(1 <= int(steps) <= _STEPS and 1 <= int(tracks) <= 8, "Invalid sequence size")
        self.sequences[name] = [_Step() for _ in range(int(steps))]
        self._tracks[name] = int(tracks)

    def _delete_sequence(self, name: str) -> None:
        require(self.sequences.pop(name, None), "No such sequence")
        self._assets = {n: asset for n, asset in self._assets.items() if asset[0] != name}

    def _step(self, n: int, sequence: str) -> _Step:
        require(1 <= n <= len(self.sequences.get(sequence, ())), "No such sequence step")
        return self.sequences[sequence][n - 1]

    def _assign_wave(self, n: int, track: int, sequence: str, wave: str) -> None:
        step = self._step(n, sequence)
        require(wave in self.waves and 1 <= track <= self._tracks[sequence], "No such asset")
        step.waves[track] = wave

    def _assign_sequence(self, n: int, sequence: str, inner: str) -> None:
        step = self._step(n, sequence)
        require(inner in self.sequences and inner != sequence, "No such subsequence")
        step.sequence = inner

    def _repeat(self, n: int, sequence: str, count: str) -> None:
        require(count == "INF" or 1 <= int(count) <= _REPEATS, "Invalid repeat count")
        self._step(n, sequence).repeats = None if count == "INF" else int(count)

    def _wait(self, n: int, sequence: str, source: str) -> None:
        require(source in ("ATR", "BTR", "ITR", "OFF"), "Invalid trigger")
        self._step(n, sequence).wait = source

    def _load(self, channel: int, name: str, track: str) -> None:
        require(1 <= channel <= self.model.channels and name in self.sequences, "No such asset")
        total = 0
        for inner, uses in _uses(self.sequences[name], name).items():
            require(inner in self.sequences, "No such subsequence")
            steps = [step for step in self.sequences[inner] if inner != name or not step.sequence]
            total += uses * len(steps)
            for step in steps:
                sizes = {len(self.waves[x][0]) for x in step.waves.values() if x in self.waves}
                require(int(track) in step.waves and len(sizes) == 1, "Empty or unequal tracks")
        require(total <= _STEPS, "Too many sequence steps")
        self._assets[channel] = name, int(track)

    def _current_step(self, channel: int) -> str:
        position = 1 if self.playing else self._position
        inner = self._step(position, self._assets[channel][0]).sequence
        return f'"{inner}.1"' if inner else f'"{position}"'

    def _stop(self) -> None:
        self._state, self.playing_until = 0, 0.0

    def _start(self) -> None:
        require(self._assets, "No asset is assigned", -221)
        first = self.sequences[next(iter(self._assets.values()))[0]][0]
        self._state, self._position = 1, 1
        if first.wait == "OFF" or (self.on_mains and self.waiting):
            self.started(self)

    @property
    def waiting(self) -> bool:
        """Whether an edge at the trigger input would start it."""
        sequences = [self.sequences[name] for name, _ in self._assets.values()]
        return self._state == 1 and any(steps[0].wait == "ATR" for steps in sequences)

    @property
    def live(self) -> bool:
        """Whether it plays, is armed, or has an output switched on."""
        return bool(self._state) or any(self.value(f"OUTP{n}:STAT") == "1" for n in range(1, 9))

    def play(self) -> list[Stream]:
        """Run the sequence up to its endless step, and return each live channel's output."""
        streams, self._state = [], 2
        markers = range(1, len(self.model.marker_bits) + 1)
        for channel, (name, track) in self._assets.items():
            places: dict[object, int] = {}
            pieces: list[Runs] = []
            order: list[int] = []
            waits: list[int] = []
            for position, step in enumerate(self.sequences[name], 1):
                self._position = position
                if step.repeats is None:
                    break
                if (key := step.sequence or step.waves[track]) not in places:
                    inner = self.sequences[step.sequence] if step.sequence else [_Step(step.waves)]
                    places[key] = len(pieces)
                    pieces.append(self._decode(inner, channel, track))
                waits += [len(order)] * (step.wait == "ATR")
                order += [places[key]] * step.repeats
            if order and self.value(f"OUTP{channel}:STAT") == "1" != self.value("OUTP:OFF"):
                names = [f"ch{channel}", *(f"ch{channel}.m{m}" for m in markers)]
                rate = float(self.value("CLOC:SRAT")) / 1e9
                streams.append(Stream(names, rate, pieces, np.array(order), waits))
        return streams

    def _decode(self, steps: list[_Step], channel: int, track: int) -> Runs:
        bits = int(self.value(f"SOUR{channel}:DAC:RES"))
        volts = float(self.value(f"SOUR{channel}:VOLT:LEV:IMM:AMPL")) / 2
        played = tuple((step.waves[track], step.repeats or 1) for step in steps)
        if (key := (bits, volts, played)) not in self._shots:
            pieces = []
            for name, repeats in played:
                if (own := (bits, volts, name)) not in self._shots:
                    self._shots[own] = self._convert(name, bits, volts)
                runs = self._shots[own]
                if len(runs.levels) == 1:
                    pieces.append(constant(int(runs.edges[-1]) * repeats, runs.levels[0]))
                else:
                    pieces += [runs] * repeats
            self._shots[key] = join(pieces)
        return self._shots[key]

    def _convert(self, name: str, bits: int, volts: float) -> Runs:
        analog, markers = self.waves[name]
        full = 2 ** (bits - 1) - 1
        # A marker exists only if the DAC has given up a bit for it.
        columns = [
            (markers >> bit & 1) * (m < self.model.bits - bits)
            for m, bit in enumerate(self.model.marker_bits)
        ]
        levels = np.rint(analog.astype(float) * full) / full * volts
        return compress(np.column_stack([levels, *columns]))


def _uses(steps: list[_Step], name: str) -> dict[str, int]:
    uses = {name: 1}
    for step in steps:
        if step.sequence:
            uses[step.sequence] = uses.get(step.sequence, 0) + 1
    return uses

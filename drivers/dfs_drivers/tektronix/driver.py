"""Tektronix AWG5200 and AWG70000: a subsequence for each program, a sequence for each block."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator

from dfs_drivers.common.lowering import Limits, lower
from dfs_drivers.common.options import AwgOptions, Outputs, SampleRate, per_ns
from dfs_drivers.common.scpi import MAX_MESSAGE, Link, Setting, VisaOptions
from dfs_drivers.common.waiting import poll, wait_played
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError, InstrumentError, suggest
from dfs_pulses.instruments import Block, InstrumentConfig

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

MAX_STEPS = 16_383
MAX_REPEATS = 2**20
STEPS_PER_TIMEOUT = 500  # a sequence gets one more `timeout` to load for each this many steps
_OURS = re.compile(r'"?(dfs_\w+)"?', re.ASCII)
_STOPPED, _WAITING = 0, 1


class Model(NamedTuple):
    """The limits of one model.

    `marker_bits` are the places of a channel's markers in a marker byte, and `bits` is the DAC's
    resolution without markers. Waveforms have `minimum` samples or more, in steps of `granule`.
    `max_rate` is in Hz, and `volts` are the least and the most `amplitude`.
    """

    channels: int
    marker_bits: tuple[int, ...]
    bits: int
    minimum: int
    granule: int
    max_rate: float
    volts: tuple[float, float]


MODELS = {
    **{f"AWG520{n}": Model(n, (7, 6, 5, 4), 16, 2400, 1, 5e9, (0.0125, 0.75)) for n in (2, 4, 8)},
    "AWG70001": Model(1, (6, 7), 10, 4800, 2, 50e9, (0.0625, 0.25)),
    "AWG70002": Model(2, (6, 7), 10, 2400, 1, 25e9, (0.0625, 0.25)),
}


def _model(text: str) -> str:
    if (name := text.strip().upper().rstrip("AB")) not in MODELS:
        raise ValueError(f"unknown model; {suggest(name, MODELS)}")
    return name


class Options(VisaOptions, AwgOptions):
    """The keys of a Tektronix AWG. `sample_rate` is in Hz."""

    model: Annotated[str, AfterValidator(_model)]
    sample_rate: SampleRate = 1e9


class TektronixAwg:
    """An `Awg` with connectors ch1, ch2, … and markers ch1.m1, … Followers wait for trigger A.

    With a line trigger, the leader waits there too, and all do so before each shot.
    """

    honours = ("line_trigger",)

    def __init__(self, config: InstrumentConfig) -> None:
        self.options = options = Options.parse(config.options)
        self._model = model = MODELS[options.model]
        if options.sample_rate > model.max_rate:
            raise InputError(
                f"sample_rate: an {options.model} reaches {model.max_rate / 1e9:g} GHz"
            )
        analog = [f"ch{n + 1}" for n in range(model.channels)]
        markers = [f"{ch}.m{m + 1}" for ch in analog for m in range(len(model.marker_bits))]
        self.outputs = Outputs(config, options, analog, markers, model.volts)
        self._tracks = sorted({int(name[2]) for name in self.outputs.channel})
        self._limits = Limits(
            per_ns(options.sample_rate), model.minimum, model.granule, MAX_REPEATS
        )
        self.grid, self.frame = self._limits.grid, self._limits.frame
        self._leader, self._waits_each_shot = config.leader, False
        self._link = Link(options)
        self._waves: dict[tuple[bytes, bytes], str] = {}
        self._subsequences: list[str] = []
        self._has_block = False
        self._loading = 0.0  # the work of loading the present block, in time-outs
        self._started: float | None = None

    def configure(self, config: Config) -> None:
        """Learn whether there is a line trigger."""
        self._waits_each_shot = bool(config.line_trigger)

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Lower the programs, refuse what does not fit, and return the most shots in a block."""
        lowered = lower(self.outputs.runs(programs, self._limits.rate), self._limits)
        self._waves.clear()
        self._idle = self._split(np.zeros((self._model.minimum, len(self.outputs.channel))))
        names = [self._split(wave) for wave in lowered.waves]
        distinct = {steps: f"dfs_p{n}" for n, steps in enumerate(dict.fromkeys(lowered.programs))}
        self._names = [distinct[steps] for steps in lowered.programs]
        self._sizes = np.array([len(steps) for steps in lowered.programs])
        self._subsequences = []
        for steps, name in distinct.items():
            self._subsequences.append(f'SLIS:SEQ:NEW "{name}",{len(steps)},{len(self._tracks)}')
            for n, step in enumerate(steps, 1):
                assert step.wave is not None
                self._subsequences += _step(name, n, names[step.wave], step.repeats)
        # Tektronix does not say whether a subsequence's steps count each time. Assume they do.
        longest = max(map(len, distinct))
        if longest >= MAX_STEPS:
            raise InputError(
                f"a shot needs {longest} sequence steps, and {MAX_STEPS - 1} fit; use fewer pulses"
            )
        return (MAX_STEPS - 1) // longest

    def _split(self, wave: Floats) -> list[str]:
        """The names of the waveforms that play these samples, one for each track."""
        columns = dict(zip(self.outputs.channel, wave.T, strict=True))
        silent, names = np.zeros(len(wave)), []
        for channel in self._tracks:
            markers = np.zeros(len(wave), np.uint8)
            for m, bit in enumerate(self._model.marker_bits, 1):
                markers |= columns.get(f"ch{channel}.m{m}", silent).astype(np.uint8) << bit
            data = columns.get(f"ch{channel}", silent).astype("<f4").tobytes(), markers.tobytes()
            names.append(self._waves.setdefault(data, f"dfs_w{len(self._waves)}"))
        return names

    def _settings(self) -> dict[str, Setting]:
        settings: dict[str, Setting] = {
            "INST:MODE": "AWG",
            "CLOC:SOUR": "EFIX" if self.outputs.external_clock else "INT",
            "CLOC:SRAT": round(self.options.sample_rate),
        }
        for n in self._tracks:
            markers = [int(key[-1]) for key in self.outputs.channel if key.startswith(f"ch{n}.")]
            settings[f"SOUR{n}:DAC:RES"] = self._model.bits - max(markers, default=0)
            if volts := self.outputs.volts.get(f"ch{n}"):
                settings[f"SOUR{n}:VOLT:LEV:IMM:AMPL"] = 2 * volts  # peak to peak
            # A marker that rests at its first sample would open a gate before the block begins.
            settings[f"OUTP{n}:WVAL:ANAL:STAT"] = "ZERO"
            for m in markers:
                settings |= {f"OUTP{n}:WVAL:MARK{m}": "LOW", f"OUTP{n}:SVAL:MARK{m}": "LOW"}
        if self._waits_each_shot or not self._leader:
            settings |= {"TRIG:SOUR": "EXT", "TRIG:SLOP": "POS", "TRIG:LEV": 0.5}
        return settings

    def _transfers(self) -> Iterator[tuple[str, bytes]]:
        """Commands that create the waveforms, each with its binary block if it has one."""
        size = MAX_MESSAGE // 4
        for (analog, markers), name in self._waves.items():
            yield f'WLIS:WAV:NEW "{name}",{len(markers)}', b""
            for at in range(0, len(markers), size):
                part = f'"{name}",{at},{min(size, len(markers) - at)}'
                yield f"WLIS:WAV:DATA {part}", analog[4 * at : 4 * (at + size)]
                yield f"WLIS:WAV:MARK:DATA {part}", markers[at : at + size]

    def _block(self, order: Ints) -> list[str]:
        last = len(order) + 1
        commands = [f'SLIS:SEQ:NEW "dfs_block",{last},{len(self._tracks)}']
        commands += [
            f'SLIS:SEQ:STEP{n}:TASS:SEQ "dfs_block","{self._names[program]}"'
            for n, program in enumerate(order.tolist(), 1)
        ]
        # The sequence ends in an endless idle step, whose number tells that the block is over.
        commands += _step("dfs_block", last, self._idle, "INF")
        waits = len(order) if self._waits_each_shot else int(not self._leader)
        return commands + [f'SLIS:SEQ:STEP{n + 1}:WINP "dfs_block",ATR' for n in range(waits)]

    def _assignments(self) -> list[str]:
        """Commands that load the block's sequence into the channels."""
        tracks = enumerate(self._tracks, 1)
        return [f'SOUR{n}:CASS:SEQ "dfs_block",{track}' for track, n in tracks]

    def native(self, order: Ints) -> Mapping[str, bytes]:
        """The commands that would load shots in this `order` (shots,), as a .scpi file."""
        lines = [f"{key} {value}".encode() for key, value in self._settings().items()]
        for command, data in self._transfers():
            lines.append(command.encode() + (b",#9%09d%b" % (len(data), data) if data else b""))
        commands = self._subsequences + self._block(order) + self._assignments()
        lines += [command.encode() for command in commands]
        return {".scpi": b"\n".join([*lines, b""])}

    def connect(self) -> str:
        """Connect, refuse an AWG with tighter limits than its model's, and return its identity."""
        identity = self._link.connect(self.options.model)
        minimum, granule, steps, repeats = self._link.numbers(
            "WLIS:WAV:LMIN?", "WLIS:WAV:GRAN?", "SLIS:SEQ:STEP:MAX?", "SLIS:SEQ:STEP:RCO:MAX?"
        )
        model = self._model
        fits = minimum <= model.minimum and 0 < granule <= model.granule
        if not fits or steps < MAX_STEPS or repeats < MAX_REPEATS:
            raise InstrumentError(
                f"it takes waveforms of {minimum:g} samples or more in steps of {granule:g}, "
                f"{steps:.0f} sequence steps and {repeats:.0f} repeats, but the driver needs "
                f"{model.minimum}, {model.granule}, {MAX_STEPS} and {MAX_REPEATS}; check `model`"
            )
        return identity

    def upload(self) -> None:
        """Apply the settings, and replace our waveforms and subsequences. The outputs stay off."""
        link = self._link
        link.send(f"SOUR{n + 1}:CASS:CLE" for n in range(self._model.channels))
        # Only what an earlier run left is deleted: the lab's own waveforms stay.
        (size,) = link.numbers("SLIS:SIZE?")
        sequences = link.ask(*(f"SLIS:NAME? {n + 1}" for n in range(int(size))))
        deletions = [f'SLIS:SEQ:DEL "{name}"' for name in sorted(_ours(sequences))]
        link.send(deletions, work=MAX_STEPS / STEPS_PER_TIMEOUT)  # of unknown length
        waves = link.ask("WLIS:LIST?")[0].split(",")
        link.send(f'WLIS:WAV:DEL "{name}"' for name in _ours(waves))
        self._has_block = False
        settings = self._settings()
        link.send(f"{key} {value}" for key, value in settings.items())
        link.ask("*OPC?")  # a change of clock goes on in the background
        link.verify(settings)
        for command, data in self._transfers():
            if data:
                link.send_block(command, data)
            else:
                link.send([command])
        link.send(self._subsequences)

    def arm(self, block: Block) -> None:
        """Load the block's sequence and switch the channels on. A follower awaits its trigger."""
        link = self._link
        link.ask("AWGC:STOP:IMM", "*OPC?")
        if self._has_block:
            link.send(['SLIS:SEQ:DEL "dfs_block"'], work=self._loading)
        link.send(self._block(block.order))
        self._has_block = True
        self._loading = float(self._sizes[block.order].sum()) / STEPS_PER_TIMEOUT
        link.ask(*self._assignments(), "*OPC?", work=self._loading)
        link.apply({"OUTP:OFF": 0} | {f"OUTP{n}:STAT": 1 for n in self._tracks})
        if not self._leader:
            self.start()
            if not poll(lambda: self._state() == _WAITING, block.timeout, 0, block.cancelled):
                raise InstrumentError("it does not wait for trigger A; check for stray triggers")

    def start(self) -> None:
        """Run the loaded sequence."""
        self._started = time.monotonic()
        # Tektronix does not say whether a sequence is loaded when it is assigned or when it is run.
        self._link.ask("AWGC:RUN:IMM", "*OPC?", work=self._loading)

    def wait(self, block: Block) -> None:
        """Return when the sequencer has reached the idle step at the block's end."""

        def over() -> bool:
            state, step = self._link.ask("AWGC:RST?", f"SOUR{self._tracks[0]}:SCST?")
            if state.strip() == str(_STOPPED):
                raise InstrumentError("it stopped in the middle of a block")
            return step.strip('" ') == str(len(block.order) + 1)

        wait_played(over, block, self._leader, self._started)

    def _state(self) -> float:
        return self._link.numbers("AWGC:RST?")[0]

    def safe(self) -> None:
        """Stop, and switch every channel off."""
        off = {f"OUTP{n + 1}:STAT": 0 for n in range(self._model.channels)}
        self._link.send_each(["*CLS", "AWGC:STOP:IMM", *(f"{key} 0" for key in off)])
        self._link.ask("*OPC?")
        self._link.verify(off | {"AWGC:RST": _STOPPED})

    def close(self) -> None:
        """Drop the connection."""
        self._link.close()


def _step(sequence: str, n: int, waves: list[str], repeats: int | str) -> list[str]:
    commands = [
        f'SLIS:SEQ:STEP{n}:TASS{track}:WAV "{sequence}","{wave}"'
        for track, wave in enumerate(waves, 1)
    ]
    return commands + [f'SLIS:SEQ:STEP{n}:RCO "{sequence}",{repeats}'] * (repeats != 1)


def _ours(names: list[str]) -> list[str]:
    return [match[1] for name in names if (match := _OURS.fullmatch(name.strip()))]

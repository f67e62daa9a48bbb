"""Zurich Instruments HDAWG: one SeqC program for each pair of outputs, started together."""

import io
import json
import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from dfs_drivers.common.lowering import Limits, lower
from dfs_drivers.common.options import AwgOptions, Host, Outputs, SampleRate, per_ns
from dfs_drivers.common.vendor import connected, require, talking_to
from dfs_drivers.common.waiting import poll, wait_played
from dfs_drivers.zurich.seqc import Core
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.sections import Lower
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

RANGES = (0.2, 0.4, 0.6, 0.8, 1.0, 2.0, 3.0, 4.0, 5.0)  # volts peak to peak, into 50 Ω
# The peak of a full-scale sample, as a share of the range. A 50 Ω source doubles without a load.
PEAK_OF_RANGE = {"50 ohm": 0.5, "open": 1.0}
TABLE_ENTRIES = 1024
CACHE, CACHED = 262_144, 2048  # samples of a core's cache, and the most that a waveform takes
WAITING_FOR_TRIGGER = 4
_LOCKING = 30.0  # seconds that a clock may take


class Options(AwgOptions):
    """The keys of an HDAWG. `sample_rate` is in Hz; `amplitude` holds into the `load`."""

    device: Annotated[str, Lower, Field(pattern=r"^dev[0-9]{1,8}$")]
    address: Host
    port: Annotated[int, Field(strict=True, ge=1, le=65_535)] = 8004
    interface: Literal["1GbE", "USB"] = "1GbE"
    sample_rate: Annotated[SampleRate, Field(ge=1e8, le=2.4e9)] = 2e9
    load: Annotated[Literal["50 ohm", "open"], Lower] = "50 ohm"


class Hdawg:
    """An `Awg` with connectors wave1 to wave8 and mark1 to mark8. Followers wait for Trig 1.

    With a line trigger, the leader waits there too, and all do so before each shot. `api` stands
    in for the module zhinst.core.
    """

    honours = ("line_trigger",)

    def __init__(self, config: InstrumentConfig, api: Any = None) -> None:
        self.options = options = Options.parse(config.options)
        waves, marks = ([f"{kind}{n + 1}" for n in range(8)] for kind in ("wave", "mark"))
        self._peak = PEAK_OF_RANGE[options.load]
        self.outputs = Outputs(config, options, waves, marks, (0.001, RANGES[-1] * self._peak))
        self._waves = {n: self.outputs.volts[x] for n, x in enumerate(waves) if x in self._wired}
        self._marks = [n for n, name in enumerate(marks) if name in self._wired]
        self._used = sorted({n // 2 for n in [*self._waves, *self._marks]})
        self._limits = Limits(per_ns(options.sample_rate), 32, 16, 2**30, holds=True)
        self.grid, self.frame = self._limits.grid, self._limits.frame
        self._leader, self._waits_each_shot = config.leader, False
        self._where = f"{options.device} at {options.address}:{options.port}"
        self._api = api
        self._daq: Any = None
        self._type, self._features, self._size = "HDAWG8", "", 4
        self._started: float | None = None
        self._load_unstated = bool(self._waves) and "load" not in options.model_fields_set

    @property
    def _wired(self) -> Mapping[str, str]:
        return self.outputs.channel

    def configure(self, config: Config) -> None:
        """Learn whether there is a line trigger."""
        self._waits_each_shot = bool(config.line_trigger)

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Lower the programs, refuse what does not fit, and return the most shots in a block."""
        self._cores: dict[int, Core] = {}
        self._vectors: dict[int, list[Ints]] = {}
        shots = self.outputs.runs(programs, self._limits.rate)
        for core in self._used:
            names = [name for name in self._wired if (int(name[-1]) - 1) // 2 == core]
            columns = [list(self._wired).index(name) for name in names]
            lowered = lower([shot.select(columns) for shot in shots], self._limits)
            cached = sum(min(len(wave), CACHED) for wave in lowered.waves)
            if len(lowered.waves) > TABLE_ENTRIES or cached > CACHE:
                raise InputError(
                    f"{', '.join(names)} need {len(lowered.waves)} waveforms and {cached} samples "
                    f"of cache, and {TABLE_ENTRIES} and {CACHE} fit; use square pulses without an "
                    "intermediate frequency, or a platform.grid that is a multiple of "
                    f"{self.frame} ns, or spread the channels over more outputs"
                )
            self._cores[core] = Core(lowered, self._waits_each_shot)
            self._vectors[core] = [self._vector(names, wave) for wave in lowered.waves]
        return min(core.max_shots() for core in self._cores.values())

    def _vector(self, names: list[str], wave: Floats) -> Ints:
        """Both channels and the markers, interleaved as the instrument takes them."""
        frames = np.zeros((len(wave), 3), np.int16)
        for name, levels in zip(names, wave.T, strict=True):
            side = (int(name[-1]) - 1) % 2
            if volts := self.outputs.volts.get(name):
                full_scale = self._range(volts) * self._peak
                frames[:, side] = np.rint(levels * (volts / full_scale * 0x7FFF))
            else:
                frames[:, 2] |= levels.astype(np.int16) << 2 * side
        return frames.view(np.uint16).ravel()

    def _range(self, volts: float) -> float:
        """The smallest range in which an output reaches this peak voltage."""
        return next(size for size in RANGES if size * self._peak >= volts)

    def _table(self, core: int, version: str = "0.2") -> str:
        table = [{"index": n, "waveform": {"index": n}} for n in range(len(self._vectors[core]))]
        return json.dumps({"header": {"version": version}, "table": table})

    def native(self, order: Ints) -> Mapping[str, bytes]:
        """Each core's SeqC, command table and waveforms, for shots in this `order` (shots,)."""
        files = {}
        for n, core in self._cores.items():
            np.savez(waves := io.BytesIO(), *self._vectors[n])
            files[f".awg{n}.seqc"] = core.source(order, not self._leader).encode()
            files[f".awg{n}.json"] = self._table(n).encode()
            files[f".awg{n}.npz"] = waves.getvalue()
        return files

    def connect(self) -> str:
        """Connect through LabOne's data server, and return the device's identity."""
        self.close()
        options = self.options
        self._api = self._api or require("zhinst.core", "zurich")
        # Only by way of zhinst.core is the compiler's version held against LabOne's.
        self._compiler = require("zhinst.core", "zurich")
        self._mention_load()
        with talking_to(self._where):
            daq = self._api.ziDAQServer(options.address, options.port, 6)
            daq.connectDevice(options.device, options.interface)
            self._type = str(daq.getString(self._path("features/devtype")))
            self._size = {"HDAWG4": 2, "HDAWG8": 4}.get(self._type, 0)
            if self._used[-1] >= self._size:
                raise InstrumentError(
                    f"{options.device} is a {self._type[:40]!r}, which lacks some of the outputs "
                    "in `wiring`; check `device`"
                )
            self._features = str(daq.getString(self._path("features/options")))
            schema = _read_json(daq, self._path("awgs/0/commandtable/schema"))
            header = schema["definitions"]["header"]["properties"]
            self._version = schema.get("version") or header["version"]["enum"][0]
            # The number for "low" differs between Zurich's instruments, next to that for "high".
            (node,) = json.loads(daq.listNodesJSON(self._path("triggers/out/0/source"))).values()
            (self._low,) = (int(n) for n, text in node["Options"].items() if '"low"' in text)
            firmware = daq.getInt(self._path("system/fwrevision"))
        self._daq = daq  # only now may `safe` touch it
        return f"Zurich Instruments,{self._type},{options.device},{firmware}"

    def _mention_load(self) -> None:
        """Warn once, since a pulse that was tuned at the first release's level is too strong."""
        if self._load_unstated:
            self._load_unstated = False
            logging.getLogger(__name__).warning(
                "note: %s takes `amplitude` as peak volts into 50 ohm, and puts out twice what "
                'the first release did. Write load = "50 ohm" in its table to confirm that, or '
                'load = "open" for the earlier level. See docs/upgrading.md.',
                self.options.device,
            )

    def upload(self) -> None:
        """Lock the clocks and apply the settings. Waveforms are sent with each block."""
        with talking_to(self._where):
            self._clock("referenceclock", "source", int(self.outputs.external_clock))
            self._clock("sampleclock", "freq", float(self.options.sample_rate))
            # Not earlier: a change of clock may be logged, and the clocks are known to be locked.
            self._daq.setInt(self._path("raw/error/clear"), 1)
            self._apply(self._settings())
            self._raise_errors()

    def _clock(self, clock: str, key: str, value: float) -> None:
        node = f"system/clocks/{clock}"
        self._set({f"{node}/{key}": value})
        poll(lambda: self._get(f"{node}/status") != 2, _LOCKING)  # 0 locked, 1 error, 2 busy
        if self._get(f"{node}/status"):
            raise InstrumentError(f"its {clock} does not lock; check the 10 MHz reference")
        self._verify({f"{node}/{key}": value})

    def _settings(self) -> dict[str, float]:
        settings: dict[str, float] = {
            "system/awg/channelgrouping": 0,
            "system/synchronization/source": 0,
            "raw/system/awg/runtimechecks/enable": 1,  # a gap in the playback becomes an error
        }
        for core in range(self._size):
            settings[f"awgs/{core}/synchronization/enable"] = int(core in self._used)
        for core in self._used:
            settings |= {f"awgs/{core}/single": 1, f"awgs/{core}/time": 0}
            if self._waits_each_shot or not self._leader:
                trigger = f"awgs/{core}/auxtriggers/0"
                settings |= {f"{trigger}/channel": 0, f"{trigger}/slope": 1}
                settings |= {"triggers/in/0/imp50": 1, "triggers/in/0/level": 0.5}
        for n, volts in self._waves.items():
            output = f"awgs/{n // 2}/outputs/{n % 2}"
            settings |= {f"{output}/modulation/mode": 0, f"{output}/gains/{n % 2}": 1.0}
            settings[f"{output}/hold"] = 0  # or the last sample stays on after the block
            settings |= {f"sigouts/{n}/direct": 0, f"sigouts/{n}/range": self._range(volts)}
            settings |= {f"sines/{n // 2 * 2 + sine}/enables/{n % 2}": 0 for sine in (0, 1)}
        return settings

    def arm(self, block: Block) -> None:
        """Compile and load the block, and switch the outputs on. A follower awaits its trigger."""
        with talking_to(self._where):
            self._apply({f"awgs/{core}/enable": 0 for core in self._used})
            # A new program may drop the waveforms and the table, so these are sent each time.
            for core in self._used:
                self._load(core, block)
            on: dict[str, float] = {f"sigouts/{n}/on": 1 for n in self._waves}
            # Sources 4 and 6 are the first markers of a core's two channels.
            self._apply(on | {f"triggers/out/{n}/source": 4 + n % 2 * 2 for n in self._marks})
            self._await([f"sigouts/{n}/busy" for n in self._waves], 0, block)
            self._raise_errors()
            if not self._leader:
                self.start()
                waiting = [f"awgs/{core}/sequencer/status" for core in self._used]
                self._await(waiting, WAITING_FOR_TRIGGER, block)

    def _load(self, core: int, block: Block) -> None:
        source = self._cores[core].source(block.order, not self._leader)
        elf, report = self._compiler.compile_seqc(
            source, self._type, self._features, core, samplerate=self.options.sample_rate
        )
        # Its warnings are of padded waveforms and cut lengths, which would shift the pulses.
        if report["messages"] or report["wavemem"]["exceedsFpgaMemory"]:
            raise InstrumentError(f"the SeqC compiler objects: {report}")
        awg = f"awgs/{core}"
        self._daq.setVector(self._path(f"{awg}/elf/data"), np.frombuffer(elf, np.uint32))
        self._await([f"{awg}/ready"], 1, block)
        if vectors := self._vectors[core]:
            waves = self._path(f"{awg}/waveform/waves")
            self._daq.set([(f"{waves}/{n}", vector) for n, vector in enumerate(vectors)])
            table = self._table(core, self._version)
            self._daq.setVector(self._path(f"{awg}/commandtable/data"), table)
            self._await([f"{awg}/commandtable/status"], 1, block)

    def start(self) -> None:
        """Enable the cores, which set off together."""
        self._started = time.monotonic()
        with talking_to(self._where):
            for core in self._used:  # synchronised cores set off when the last one is enabled
                if not self._daq.syncSetInt(self._path(f"awgs/{core}/enable"), 1):
                    raise InstrumentError(f"core {core} does not start; see LabOne's error log")

    def wait(self, block: Block) -> None:
        """Return when every core has finished, and raise what is in the error log."""

        def over() -> bool:
            return not any(self._get(f"awgs/{core}/enable") for core in self._used)

        with talking_to(self._where):
            wait_played(over, block, self._leader, self._started)
            self._raise_errors()

    def safe(self) -> None:
        """Switch all Wave outputs off, pull the wired Mark outputs low, and stop every core."""
        connected(self._daq)
        # The marks have no switch, and a stopped core may leave them high.
        off: dict[str, float] = {f"triggers/out/{n}/source": self._low for n in self._marks}
        off |= {f"sigouts/{n}/on": 0 for n in range(2 * self._size)}
        cores = [f"awgs/{core}" for core in range(self._size)]
        # As in LabOne Q: the firmware refuses to set `enable` on a core whose pipeliner is on.
        resets = {f"{core}/pipeliner/reset": 1 for core in cores}
        released = {f"{core}/pipeliner/mode": 0 for core in cores}
        # A core that is left synchronised would keep the lab's own programs from starting.
        released |= {f"{core}/synchronization/enable": 0 for core in cores}
        stopped = {f"{core}/enable": 0 for core in cores}
        with talking_to(self._where):
            self._set(off | resets | released)
            self._set(stopped)
            self._verify(off | released | stopped)

    def close(self) -> None:
        """Drop the connection to the data server."""
        daq, self._daq = self._daq, None
        if daq is not None:
            with suppress(RuntimeError, OSError):
                daq.disconnect()

    def _path(self, node: str) -> str:
        return f"/{self.options.device}/{node}"

    def _get(self, node: str) -> int:
        return int(self._daq.getInt(self._path(node)))

    def _set(self, settings: Mapping[str, float]) -> None:
        self._daq.set([(self._path(node), value) for node, value in settings.items()])
        self._daq.sync()

    def _apply(self, settings: Mapping[str, float]) -> None:
        self._set(settings)
        self._verify(settings)

    def _verify(self, settings: Mapping[str, float]) -> None:
        for node, value in settings.items():
            get = self._daq.getDouble if isinstance(value, float) else self._daq.getInt
            if not math.isclose(found := get(self._path(node)), value, abs_tol=0.01):
                raise InstrumentError(
                    f"{node} reads back as {found}, not {value}; check that nothing else "
                    "controls the instrument"
                )

    def _await(self, nodes: list[str], value: int, block: Block) -> None:
        def reached() -> bool:
            return all(self._get(node) == value for node in nodes)

        if not poll(reached, block.timeout, 0, block.cancelled):
            self._raise_errors()
            raise InstrumentError(f"{nodes[0]} did not become {value}; see LabOne's error log")

    def _raise_errors(self) -> None:
        log = _read_json(self._daq, self._path("raw/error/json/errors"))
        errors = [
            f"{entry['code']}: {entry['message']}"
            for entry in log["messages"]
            if entry["severity"] >= 1 or entry["code"] == "AWGRUNTIMEERROR"
            if entry["code"] != "AWGDIOTIMING"  # the DIO port is not used
        ]
        if errors:
            raise InstrumentError("; ".join(errors)[:500])


def _read_json(daq: Any, path: str) -> Any:
    """These nodes are vectors, not strings."""
    (entries,) = daq.get(path, flat=True, settingsonly=False).values()
    return json.loads(entries[0]["vector"])

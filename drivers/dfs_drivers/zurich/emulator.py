"""An HDAWG8 behind a stand-in for zhinst.core. It plays what the vendor's compiler put out."""

import json
import re
import struct
from dataclasses import dataclass, field
from importlib.resources import files
from threading import RLock
from types import SimpleNamespace
from typing import Any

import numpy as np

from dfs_drivers.common.lowering import Runs
from dfs_drivers.common.vendor import require
from dfs_drivers.emulators.base import AwgEmulator
from dfs_drivers.emulators.streams import Stream, compress, constant
from dfs_drivers.zurich import interpreter
from dfs_drivers.zurich.driver import RANGES, Hdawg, Options
from dfs_pulses.instruments import InstrumentConfig

_HIGH, _LOW = 17, 18
_SETTINGS = {  # by node, with # for a number
    "system/fwrevision": 0,
    "system/clocks/referenceclock/source": 0,
    "system/clocks/referenceclock/status": 0,
    "system/clocks/sampleclock/freq": 2.4e9,
    "system/clocks/sampleclock/status": 0,
    "system/awg/channelgrouping": 0,
    "system/synchronization/source": 0,
    "raw/system/awg/runtimechecks/enable": 0,
    "raw/error/clear": 0,
    "awgs/#/synchronization/enable": 0,
    "awgs/#/pipeliner/mode": 0,
    "awgs/#/enable": 0,
    "awgs/#/ready": 0,
    "awgs/#/single": 0,
    "awgs/#/time": 0,
    "awgs/#/sequencer/status": 0,
    "awgs/#/commandtable/status": 0,
    "awgs/#/auxtriggers/#/channel": 0,
    "awgs/#/auxtriggers/#/slope": 0,
    "awgs/#/outputs/#/modulation/mode": 0,
    "awgs/#/outputs/#/gains/#": 1.0,
    "awgs/#/outputs/#/hold": 0,
    "sines/#/enables/#": 0,
    "sigouts/#/on": 0,
    "sigouts/#/busy": 0,
    "sigouts/#/direct": 0,
    "sigouts/#/range": 1.0,
    "triggers/in/#/imp#": 0,
    "triggers/in/#/level": 0.0,
    "triggers/out/#/source": 0,
}


@dataclass
class _Core:
    source: str
    lengths: list[int]
    waves: dict[int, Any] = field(default_factory=dict)
    table: dict[int, int] = field(default_factory=dict)


class HdawgEmulator(AwgEmulator):
    """Holds the `nodes` that were set and the codes of logged `errors`, and runs the cores."""

    keeps_time = True

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        require("zhinst.toolkit", "zurich")
        self.schema = (files("zhinst.toolkit") / "resources/ct_schema_hdawg.json").read_text()
        self.nodes: dict[str, float] = {}
        self._terminated = Options.parse(config.options).load == "50 ohm"
        self.errors: list[str] = []  # their codes
        self._cores: dict[int, _Core] = {}
        self._tables: set[str] = set()
        # Faults strike once a block, so they are tied to one core.
        self.first_core = (min(int(name[-1]) for name in Hdawg(config).outputs.channel) - 1) // 2

    def driver(self, config: InstrumentConfig) -> Hdawg:
        """The real driver, pointed at this emulator."""
        api = SimpleNamespace(ziDAQServer=lambda host, port, api_level: DataServer(self))
        return Hdawg(config, api)

    def get(self, node: str) -> float:
        """The value of a node, such as `sigouts/0/on`."""
        if (pattern := re.sub(r"\d+", "#", node)) not in _SETTINGS:
            raise RuntimeError(f"Path {node} not found")
        return self.nodes.get(node, _SETTINGS[pattern])

    def put(self, node: str, value: Any) -> None:
        """Set a node, with the effects that this has on the instrument."""
        match node.split("/"):
            case "awgs", core, "elf", "data":
                sections = _sections(value.tobytes())
                waves = json.loads(sections[".waveforms"])["waveforms"]
                lengths = [int(wave["length"]) for wave in waves]
                self._cores[int(core)] = _Core(sections[".c"].decode(), lengths)
                self.nodes |= {f"awgs/{core}/ready": 1, f"awgs/{core}/commandtable/status": 0}
            case "awgs", core, "waveform", "waves", n:
                lengths = self._cores[int(core)].lengths
                if int(n) >= len(lengths) or len(value) != 3 * lengths[int(n)]:
                    raise RuntimeError(f"{node} does not match its placeholder")
                self._cores[int(core)].waves[int(n)] = value.view(np.int16).reshape(-1, 3).copy()
            case "awgs", core, "commandtable", "data":
                table = json.loads(value)
                if value not in self._tables:
                    jsonschema = require("jsonschema", "zurich")
                    jsonschema.Draft4Validator(json.loads(self.schema)).validate(table)
                    self._tables.add(value)
                entries = {entry["index"]: entry["waveform"]["index"] for entry in table["table"]}
                self._cores[int(core)].table = entries
                self.nodes[f"awgs/{core}/commandtable/status"] = 1
            case "awgs", _, "pipeliner", "reset":
                pass  # the emulator holds no queue of jobs
            case "awgs", core, "enable" if self.get(f"awgs/{core}/pipeliner/mode"):
                self.errors.append("PIPELINER")
            case "awgs", core, "enable":
                self.nodes[node] = int(value and int(core) in self._cores)
                self.playing_until = self.playing_until if value else 0.0
                self.nodes[f"awgs/{core}/sequencer/status"] = 0
            case "sigouts", _, "range":
                self.nodes[node] = next((size for size in RANGES if size >= value), RANGES[-1])
            case "raw", "error", "clear":
                self.errors.clear()
            case _:
                self.nodes[node] = type(self.get(node))(value)

    def release(self) -> None:
        """Let the enabled cores go, unless they wait for one that is synchronised with them."""
        together = [n for n in range(4) if self.get(f"awgs/{n}/synchronization/enable")]
        if self._enabled and set(together) <= set(self._enabled):
            if "waitDigTrigger" in self._cores[self._enabled[0]].source:
                self.nodes |= {f"awgs/{n}/sequencer/status": 4 for n in self._enabled}
                if not (self.on_mains and self.waiting):
                    return
            self.started(self)

    @property
    def _enabled(self) -> list[int]:
        return [n for n in range(4) if self.get(f"awgs/{n}/enable")]

    @property
    def waiting(self) -> bool:
        """Whether an edge at the trigger input would start it."""
        return any(
            self.get(f"awgs/{n}/sequencer/status") == 4
            and self.get(f"awgs/{n}/auxtriggers/0/slope") == 1
            for n in self._enabled
        )

    @property
    def live(self) -> bool:
        """Whether it plays, is armed, or has an output switched on."""
        marks = [4 <= self.get(f"triggers/out/{n}/source") <= _HIGH for n in range(8)]
        waves = [self.get(f"sigouts/{n}/on") for n in range(8)]
        return bool(self._enabled) or any(marks) or any(waves)

    def play(self) -> list[Stream]:
        """Run the program of each enabled core, and return what its four outputs did."""
        streams = [self._play(core) for core in self._enabled]
        for core in self._enabled:
            self.put(f"awgs/{core}/enable", not self.get(f"awgs/{core}/single"))
        return streams

    def _play(self, n: int) -> Stream:
        core = self._cores[n]
        places: dict[tuple[str, int, int | None], int] = {}
        pieces: list[Runs] = []
        order: list[int] = []
        waits: list[int] = []
        last = None  # the table entry whose final sample is on the outputs
        for call, argument in interpreter.run(core.source):
            waits += [len(order)] * (call == "waitDigTrigger")
            if call not in ("executeTableEntry", "playZero", "playHold"):
                continue
            last = last if call == "playHold" else None if call == "playZero" else argument
            if (key := (call, argument, last)) not in places:
                places[key] = len(pieces)
                runs = constant(1, [0] * 4) if last is None else self._decode(n, last)
                held = call != "executeTableEntry"
                pieces.append(constant(argument, runs.levels[-1]) if held else runs)
            order.append(places[key])
        names = [f"{kind}{2 * n + side}" for kind in ("wave", "mark") for side in (1, 2)]
        rate = self.get("system/clocks/sampleclock/freq") / 1e9
        return Stream(names, rate, pieces, np.array(order), waits)

    def _decode(self, n: int, entry: int) -> Runs:
        frames = self._cores[n].waves[self._cores[n].table[entry]]
        waves, marks = [], []
        for side in 0, 1:
            output = 2 * n + side
            # The range is peak to peak into 50 Ω, and the source has 50 Ω itself.
            volts = self.get(f"sigouts/{output}/range") * self.get(f"sigouts/{output}/on")
            volts /= 2 if self._terminated else 1
            waves.append(frames[:, side] / 0x7FFF * volts)
            bit = int(self.get(f"triggers/out/{output}/source")) - 4
            marks.append(frames[:, 2] >> bit & 1 if 0 <= bit < 4 else np.zeros(len(frames)))
        return compress(np.column_stack([*waves, *marks]))


class DataServer:
    """The methods of zhinst.core.ziDAQServer that the driver calls, as Zurich documents them."""

    def __init__(self, device: HdawgEmulator) -> None:
        self._device = device
        self._prefix: str | None = None
        self._short = self._playing = False

    def connectDevice(self, dev: str, interface: str) -> None:
        """Serve the nodes of this device."""
        self._prefix = f"/{dev}/"

    def disconnect(self) -> None:
        """Refuse all further calls."""
        self._prefix = None

    def sync(self) -> None:
        """Raise if the connection is lost. Settings take effect at once."""
        self._node(f"{self._prefix}")

    def _node(self, path: str, stage: str = "") -> str:
        if self._prefix is None or not path.startswith(self._prefix):
            raise RuntimeError("Connection invalid")
        node = path.removeprefix(self._prefix)
        fault = self._device.fault(stage)
        if fault == "drop":
            self._prefix = None
            raise RuntimeError("Connection invalid")
        if fault == "timeout":
            raise TimeoutError("Timeout during communication")
        self._short |= fault == "short"
        self._device.errors += ["INJECTED"] * (fault == "error")
        return node

    def set(self, items: list[tuple[str, Any]]) -> None:
        """Set several nodes, in order."""
        with self._device.lock:
            for path, value in items:
                stage = "upload" if path.endswith("channelgrouping") else ""
                self._device.put(self._node(path, stage), value)

    def setInt(self, path: str, value: int) -> None:
        """Set an integer node."""
        self.set([(path, value)])

    def setVector(self, path: str, value: Any) -> None:
        """Load a program, a waveform or a command table."""
        with self._device.lock:
            first = path.endswith(f"awgs/{self._device.first_core}/elf/data")
            self._device.put(self._node(path, "arm" * first), value)

    def syncSetInt(self, path: str, value: int) -> int:
        """Set an integer node, let enabled cores go, and return the acknowledged value."""
        with self._device.lock:
            node = self._node(path, "start" * path.endswith(f"{self._device.first_core}/enable"))
            self._device.put(node, value)
            acknowledged = int(self._device.get(node))
            self._device.release()
            self._playing = True
        return acknowledged

    def getInt(self, path: str) -> int:
        """Read an integer node."""
        with self._device.lock:
            waits = self._playing and path.endswith("/enable")
            self._playing &= not waits
            node = self._node(path, "wait" * waits)
            running = self._device.playing and re.fullmatch(r"awgs/\d/enable", node)
            return 1 if running else int(self._device.get(node))

    def getDouble(self, path: str) -> float:
        """Read a real node."""
        return float(self._device.get(self._node(path)))

    def getString(self, path: str) -> str:
        """Read the device's type or its options."""
        return {"features/devtype": "HDAWG8", "features/options": "MF\nME"}[self._node(path)]

    def get(self, paths: str, **flags: bool) -> dict[str, Any]:
        """Read a vector node: the command table's schema, or the error log."""
        if flags.get("settingsonly", True):
            return {}
        errors = [{"code": x, "severity": 2, "message": "emulated"} for x in self._device.errors]
        text = {
            "awgs/0/commandtable/schema": self._device.schema,
            "raw/error/json/errors": json.dumps({"messages": errors}),
        }[self._node(paths)]
        short, self._short = self._short, False
        return {paths: [{"timestamp": 0, "vector": text[: len(text) // 2] if short else text}]}

    def listNodesJSON(self, path: str) -> str:
        """Describe the sources of a Mark output."""
        options = {_HIGH: '"high": Output is set to high.', _LOW: '"low": Output is set to low.'}
        return json.dumps({self._node(path): {"Options": options}})


def _sections(elf: bytes) -> dict[str, bytes]:
    """The sections of a 32-bit ELF file. The compiler's holds its source and its waveforms."""
    start, size, count, names = struct.unpack_from("<I10x3H", elf, 32)
    headers = [struct.unpack_from("<6I", elf, start + n * size) for n in range(count)]
    table = elf[headers[names][4] :]
    return {
        table[name : table.index(0, name)].decode(): elf[offset : offset + length]
        for name, _, _, _, offset, length in headers
    }

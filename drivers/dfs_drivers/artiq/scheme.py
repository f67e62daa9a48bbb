"""What the rest of the config asks of ARTIQ: gates on groups, repeated attempts, a line trigger."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from dfs_drivers.artiq.devices import Devices
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Group, entangled
from dfs_pulses.errors import InputError


class Gate(NamedTuple):
    """The `lines` that the lab's `entangle` kernel stands for: `entangle`, and any `global`.

    Without fixed `qubits`, the lines `select0`, `select1`, … say which they are.
    """

    lines: tuple[str, ...]
    qubits: Group | None


@dataclass(frozen=True)
class Scheme:
    """By default there is one GHZ state, which wired devices make, and shots start at any time.

    Attributes:
        gates: those that the lab's kernel plays.
        selects: each qubit's select line, if a gate needs them.
        grouped: whether the qubits are in several groups.
        repeats: whether the lab's kernel tries again until it succeeds.
        line_period: in ns, of the line trigger, or 0.
    """

    gates: tuple[Gate, ...] = ()
    selects: tuple[str, ...] = ()
    grouped: bool = False
    repeats: bool = False
    line_period: float = 0.0

    @classmethod
    def of(cls, config: Config, devices: Devices) -> Self:
        """Raises InputError if the wiring lacks what the config needs."""
        platform, gates = config.platform, []
        groups: dict[str, Group | None] = {"": tuple(range(platform.qubits))}
        if isinstance(platform.groups, tuple):
            groups = {str(n): group for n, group in enumerate(entangled(platform.groups))}
        elif platform.groups == "auto":
            groups = {"": None}
        for number, qubits in groups.items():
            if f"entangle{number}" in devices.kernels.get("entangle", ()):
                both = f"entangle{number}", f"global{number}"
                gates.append(Gate(tuple(x for x in both if x in platform.channels), qubits))
        if platform.attempt_time and not gates:
            raise InputError(
                "platform.attempt_time needs your own kernel, which repeats the attempt until it "
                f'succeeds; set entangle{next(iter(groups))} = "kernel" in the wiring'
            )
        if config.line_trigger and not devices.triggers:
            raise InputError(
                "sensing.line_trigger needs the TTL input at which the trigger arrives; name it, "
                'as in trigger_input = "ttl0"'
            )
        selecting = any(gate.qubits is None for gate in gates)
        scheme = cls(
            gates=tuple(gates),
            selects=tuple(f"select{n}" for n in range(platform.qubits) if selecting),
            grouped=platform.groups is not None,
            repeats=platform.attempt_time is not None,
            line_period=1e9 / config.line_trigger if config.line_trigger else 0.0,
        )
        for line in set(scheme.channels) & set(devices.played):
            raise InputError(
                f"wiring.{line}: your `entangle` kernel makes the whole GHZ state, so this line "
                "has nothing to do; leave it out"
            )
        return scheme

    @property
    def channels(self) -> list[str]:
        """The channels that describe the kernel's gates. They need no wire."""
        return [*(line for gate in self.gates for line in gate.lines), *self.selects]

"""A SCPI link over PyVISA, on which every exchange is checked against the error queue."""

import math
import re
import socket
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from threading import Lock
from typing import Annotated, Any

from pydantic import AfterValidator

from dfs_drivers.common.vendor import connected, talking_to
from dfs_pulses.config.sections import PositiveSeconds, Section
from dfs_pulses.errors import InstrumentError

# PyVISA-py has no time-out for writes, so a message has to fit the socket's buffer.
MAX_MESSAGE = 32_000
_REPLY = re.compile(r'(?:(.*?);)??([+-]?\d+), ?"((?:[^"]|"")*)"', re.DOTALL)
_SEPARATOR = re.compile(r';(?=[^"]*(?:"[^"]*"[^"]*)*$)')  # a semicolon outside quotes
_MANAGER = Lock()

Setting = str | float


def _resource(text: str) -> str:
    from pyvisa import rname

    try:
        if text.isprintable() and rname.parse_resource_name(text):
            return text
    except (ValueError, IndexError):
        pass
    raise ValueError('write a VISA address, such as "TCPIP::192.0.2.7::5025::SOCKET"')


class VisaOptions(Section):
    address: Annotated[str, AfterValidator(_resource)]
    timeout: PositiveSeconds = 10.0


class Link:
    """An exchange that breaks off closes the link, so that no stale reply is ever read."""

    def __init__(self, options: VisaOptions) -> None:
        self._options = options
        self._session: Any = None

    def connect(self, model: str) -> str:
        """The identity of an instrument whose model starts with `model`."""
        self.close()
        with talking_to(self._options.address):
            self._open()
        with self._exchange() as session:
            identity = str(session.query("*IDN?")).strip()
            fields = [field.strip().upper() for field in identity.split(",")]
            if len(fields) != 4 or not fields[1].startswith(model):
                raise InstrumentError(
                    f"{self._options.address} is {identity[:80]!r}, not {model}; check the address"
                )
        self.send(["*CLS"])
        return identity

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with suppress(Exception):
                session.close()

    def ask(self, *commands: str) -> list[str]:
        """Send one message, and return the answers to the queries in it."""
        with self._exchange() as session:
            return self._answers(session.query(_join([*commands, "SYST:ERR?"])), commands)

    def numbers(self, *queries: str) -> list[float]:
        answers = self.ask(*queries)
        with talking_to(f"{self._options.address}, {_join(queries)}"):
            return [float(answer) for answer in answers]

    def send(self, commands: Iterable[str]) -> None:
        batch: list[str] = []
        size = 0
        for command in commands:
            if (size := size + len(command) + 2) > MAX_MESSAGE:
                self._write(_join(batch).encode())
                batch, size = [], len(command)
            batch.append(command)
        if batch:
            self._write(_join(batch).encode())

    def send_block(self, command: str, data: bytes) -> None:
        self._write(f"{command},#9{len(data):09d}".encode() + data)

    def apply(self, settings: Mapping[str, Setting]) -> None:
        """Make settings, words in their short form, and read them back."""
        self.send(f"{key} {value}" for key, value in settings.items())
        self.verify(settings)

    def verify(self, settings: Mapping[str, Setting]) -> None:
        answers = self.ask(*(f"{key}?" for key in settings))
        for (key, value), answer in zip(settings.items(), answers, strict=True):
            if not _same(value, answer):
                raise InstrumentError(
                    f"{key} reads back as {answer[:40]}, not {value}; check the instrument's "
                    "options, and that nothing else controls it"
                )

    def _write(self, message: bytes) -> None:
        # In a message of its own, since an instrument drops what follows a bad command.
        with self._exchange() as session:
            session.write_raw(message + b"\n")
            self._answers(session.query("SYST:ERR?"), [message[:40].decode("ascii", "replace")])

    def _answers(self, reply: str, commands: Iterable[str]) -> list[str]:
        sent = list(commands)
        match = _REPLY.fullmatch(reply.strip())
        if match and int(match[2]):
            raise InstrumentError(f'error {match[2]}, "{match[3]}", after {_join(sent)[:60]!r}')
        answers = _SEPARATOR.split(match[1]) if match and match[1] is not None else []
        if not match or len(answers) != sum("?" in text.split(" ")[0] for text in sent):
            raise InstrumentError(f"incomplete reply {reply[-60:]!r} to {_join(sent)[:60]!r}")
        return answers

    @contextmanager
    def _exchange(self) -> Iterator[Any]:
        try:
            with talking_to(self._options.address):
                yield connected(self._session)
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        import pyvisa

        milliseconds = math.ceil(self._options.timeout * 1e3)
        with _MANAGER:  # all sessions share one manager, which is made on first use
            manager = pyvisa.ResourceManager(_library())
        self._session = session = manager.open_resource(
            self._options.address,
            open_timeout=milliseconds,
            timeout=milliseconds,
            encoding="latin-1",  # takes any byte: replies hold the names of the lab's waveforms
            read_termination="\n",
            write_termination="\n",
        )
        if isinstance(session, pyvisa.resources.TCPIPSocket):
            _no_delay(session)
        else:
            session.clear()  # only a socket starts with an empty output queue


@cache
def _library() -> Any:
    """The lab's VISA library, or else PyVISA-py. The search for it takes 0.1 s."""
    import pyvisa

    warnings.filterwarnings("ignore", "GPIB library not found")  # PyVISA-py says so on import
    return pyvisa.ResourceManager().visalib


def _no_delay(session: Any) -> None:
    """Without this, a query after a write waits 40 ms for an acknowledgement."""
    # Vendors' VISA libraries do so by default. PyVISA-py refuses the attribute for it.
    with suppress(AttributeError):
        interface = session.visalib.sessions[session.session].interface
        interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _join(commands: Iterable[str]) -> str:
    return ";".join(text if text.startswith("*") else ":" + text for text in commands)


def _same(value: Setting, answer: str) -> bool:
    if isinstance(value, str):
        return answer.strip().upper() == value.upper()
    try:
        # Levels are rounded to the instrument's resolution; counts and rates must be exact.
        return abs(float(answer) - value) <= (2.6e-3 if isinstance(value, float) else 0)
    except ValueError:
        return False

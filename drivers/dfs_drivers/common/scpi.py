"""A SCPI link over PyVISA, on which every exchange is checked against the error queue."""

import math
import re
import socket
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
_RECEIVE_BYTES = 65_536
COMMANDS_PER_TIMEOUT = 100  # a message gets one more `timeout` for each this many commands
_ERROR_SECONDS = 1.0  # for the error queue of an instrument that has just failed to answer
# An instrument drops what follows a bad command. After this query it has something to say in any
# case, so that an error need not wait for a time-out to be seen.
_OPENER = "*STB?"
_ERROR = re.compile(r'([+-]?\d+), ?"((?:[^"]|"")*)"', re.DOTALL)
_BLOCK = re.compile(rb"[+\d]+;#([1-9])(\d+)")  # the opener's answer, and an IEEE 488.2 header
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
    """The keys of a VISA instrument: its `address`, and the `timeout` of one reply in seconds."""

    address: Annotated[str, AfterValidator(_resource)]
    timeout: PositiveSeconds = 10.0


class Link:
    """A connection to one SCPI instrument. All methods raise InstrumentError for what goes wrong.

    An exchange that breaks off closes the link, so that no stale reply is ever read.
    """

    def __init__(self, options: VisaOptions) -> None:
        self._options = options
        self._session: Any = None

    def connect(self, model: str) -> str:
        """Connect, and return the identity. Refuse an instrument whose model is not `model`."""
        self.close()
        with talking_to(self._options.address):
            self._open()
        with self._session_or_close() as session:
            identity = str(session.query("*IDN?")).strip()
            fields = [field.strip().upper() for field in identity.split(",")]
            if len(fields) != 4 or not fields[1].startswith(model):
                raise InstrumentError(
                    f"{self._options.address} is {identity[:80]!r}, not {model}; check the address"
                )
        self.send(["*CLS"])
        return identity

    def close(self) -> None:
        """Drop the connection, if there is one."""
        session, self._session = self._session, None
        if session is not None:
            with suppress(Exception):
                session.close()

    def ask(self, *commands: str, work: float = 0) -> list[str]:
        """Send one message, and return the answers to the queries in it.

        `work` is how many times `timeout` the instrument may need beyond the usual.
        """
        sent = _join(commands)
        with self._exchange(sent, work + len(commands) / COMMANDS_PER_TIMEOUT) as session:
            reply = str(session.query(_join([_OPENER, *commands]))).strip()
        answers = _SEPARATOR.split(reply)[1:]
        if len(answers) != sum("?" in text.split(" ")[0] for text in commands):
            self.close()
            raise InstrumentError(f"incomplete reply {reply[-60:]!r} to {sent[:60]!r}")
        return answers

    def ask_block(self, query: str) -> bytes:
        """Send a query whose answer is a binary block of definite length, and return its data."""
        with self._exchange(query) as session:
            session.write(_join([_OPENER, query]))
            reply = bytes(session.read_raw())  # up to the first byte that looks like a line's end
            if header := _BLOCK.match(reply):
                digits = int(header[1])
                start, size = header.start(2) + digits, int(header[2][:digits])
                if (missing := start + size + len(b"\n") - len(reply)) > 0:
                    reply += session.read_bytes(missing, chunk_size=missing)
        if not header or reply[start + size :] != b"\n":
            self.close()
            raise InstrumentError(f"incomplete reply {reply[:40]!r} to {query!r}")
        return reply[start : start + size]

    def numbers(self, *queries: str) -> list[float]:
        """Like `ask`, for queries that are each answered by a number."""
        answers = self.ask(*queries)
        with talking_to(f"{self._options.address}, {_join(queries)}"):
            return [float(answer) for answer in answers]

    def send(self, commands: Iterable[str], work: float = 0) -> None:
        """Send commands that have no answer, many to a message. `work` is as for `ask`."""
        for batch in _batches(commands):
            message = _join(batch)
            with self._exchange(message, work + len(batch) / COMMANDS_PER_TIMEOUT) as session:
                session.write_raw(message.encode() + b"\n")

    def send_each(self, commands: Sequence[str]) -> None:
        """Send each command in a message of its own, so that a bad one stops none of the rest."""
        with self._exchange(_join(commands)) as session:
            for command in commands:
                session.write(_join([command]))

    def send_block(self, command: str, data: bytes) -> None:
        """Send a command whose last argument is a binary block."""
        with self._exchange(command) as session:
            session.write_raw(f"{command},#9{len(data):09d}".encode() + data + b"\n")

    def apply(self, settings: Mapping[str, Setting]) -> None:
        """Make settings, words in their short form, and read them back."""
        self.send(f"{key} {value}" for key, value in settings.items())
        self.verify(settings)

    def verify(self, settings: Mapping[str, Setting]) -> None:
        """Read settings back, and raise if one differs from the value given."""
        answers = self.ask(*(f"{key}?" for key in settings))
        for (key, value), answer in zip(settings.items(), answers, strict=True):
            if not _same(value, answer):
                raise InstrumentError(
                    f"{key} reads back as {answer[:40]}, not {value}; check the instrument's "
                    "options, and that nothing else controls it"
                )

    @contextmanager
    def _exchange(self, sent: str, work: float = 0) -> Iterator[Any]:
        """Lend the session, and then read the error queue in a message that cannot be dropped."""
        with self._session_or_close() as session:
            session.timeout = math.ceil(self._options.timeout * (1 + work) * 1e3)
            try:
                yield session
            except Exception:
                # An instrument that refused the message may have dropped its whole reply.
                session.timeout = math.ceil(min(self._options.timeout, _ERROR_SECONDS) * 1e3)
                reply = ""
                with suppress(Exception):
                    reply = session.query("SYST:ERR?")
                _raise_reported(reply, sent)
                raise
            reply = session.query("SYST:ERR?")
            _raise_reported(reply, sent)
            if not _ERROR.fullmatch(reply.strip()):
                raise InstrumentError(f"incomplete reply {reply[-60:]!r} after {sent[:60]!r}")

    @contextmanager
    def _session_or_close(self) -> Iterator[Any]:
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
            _speed_up(session)
        else:
            _clear(session)  # only a socket starts with an empty output queue


def _clear(session: Any) -> None:
    """Drop a reply that an earlier session left unread.

    PyVISA-py cannot do so over USB. There the next message drops it, as IEEE 488.2 demands, and
    `*CLS` then takes the resulting error off the queue.
    """
    import pyvisa

    try:
        session.clear()
    except pyvisa.VisaIOError as error:
        if error.error_code != pyvisa.constants.StatusCode.error_nonsupported_operation:
            raise


@cache
def _library() -> Any:
    """The lab's VISA library, or else PyVISA-py. The search for it takes 0.1 s."""
    import pyvisa

    warnings.filterwarnings("ignore", "GPIB library not found")  # PyVISA-py says so on import
    return pyvisa.ResourceManager().visalib


def _speed_up(session: Any) -> None:
    """Tune a socket of PyVISA-py, which has no attributes for this. Other libraries need none."""
    with suppress(AttributeError):
        backend = session.visalib.sessions[session.session]
        # Otherwise a query after a write waits 40 ms for an acknowledgement.
        backend.interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        backend.max_recv_size = _RECEIVE_BYTES  # its own 4 kB make a block of readings slow


def _raise_reported(reply: str, sent: str) -> None:
    """Raise the error, if any, in the answer to SYST:ERR?."""
    if (error := _ERROR.fullmatch(reply.strip())) and int(error[1]):
        raise InstrumentError(f'error {error[1]}, "{error[2]}", after {sent[:60]!r}')


def _batches(commands: Iterable[str]) -> Iterator[list[str]]:
    """The commands in groups that each fit one message."""
    batch: list[str] = []
    size = 0
    for command in commands:
        length = len(command) + len(";:")
        if batch and size + length > MAX_MESSAGE:
            yield batch
            batch, size = [], 0
        batch.append(command)
        size += length
    if batch:
        yield batch


def _join(commands: Iterable[str]) -> str:
    return ";".join(text if text.startswith("*") else ":" + text for text in commands)


def _same(value: Setting, answer: str) -> bool:
    if isinstance(value, str):
        # SCPI leaves out a word's number if it is 1, as in INP for INP1.
        return value.upper() in (answer.strip().upper(), answer.strip().upper() + "1")
    try:
        # Levels are rounded to the instrument's resolution; counts and rates must be exact.
        return abs(float(answer) - value) <= (2.6e-3 if isinstance(value, float) else 0)
    except ValueError:
        return False

"""The SCPI link, through real PyVISA on a socket."""

import time

import pytest
import pyvisa

from dfs_drivers.emulators.base import with_options
from dfs_drivers.tektronix.driver import TektronixAwg
from dfs_pulses import InstrumentError
from drivers.rig import busy, emulated, instrument


def test_another_instrument_at_the_address_is_left_alone():
    with emulated(instrument("counter")) as (_, counter, _):
        counter.heard.clear()
        driver = TektronixAwg(with_options(instrument("awg5204"), address=counter.address))
        with pytest.raises(InstrumentError, match=r"53230A.*not AWG5204"):
            driver.connect()
        with pytest.raises(InstrumentError, match="not connected"):
            driver.safe()
        assert list(counter.heard) == ["*IDN?"]


@pytest.mark.parametrize("commands", [["NO:SUCH?"], ["NO:SUCH", "*OPC?"], ["*OPC?", "NO:SUCH?"]])
def test_the_error_is_told_though_the_rest_of_the_message_is_dropped(commands):
    with emulated(instrument("counter")) as (driver, emulator, _):
        with pytest.raises(InstrumentError, match='-113, "Undefined header"'):
            driver._link.ask(*commands, "TRIG:COUN 7")
        assert emulator.value("TRIG:COUN") == "1"


@pytest.mark.usefixtures("no_pauses")
def test_the_error_is_told_though_the_whole_reply_is_dropped():
    with emulated(instrument("counter", timeout="0.2 s")) as (driver, emulator, _):
        run = emulator._message
        emulator._message = lambda text, data: (run(text, data)[0] * ("NO" not in text), None)
        with pytest.raises(InstrumentError, match='-113, "Undefined header"'):
            driver._link.ask("NO:SUCH?")


@pytest.mark.usefixtures("no_pauses")
def test_a_message_of_many_commands_gets_more_time():
    with emulated(instrument("counter", timeout="0.2 s")) as (driver, emulator, _):
        emulator.commands["SLOW"] = lambda: time.sleep(0.5)
        driver._link.send(["SLOW"] + ["ABOR"] * 736)
        with busy(emulator), pytest.raises(InstrumentError, match="Timeout"):
            driver._link.send(["ABOR"])


@pytest.mark.parametrize("status", ["error_nonsupported_operation", "error_io"])
def test_an_instrument_connects_over_a_bus_that_cannot_be_cleared(status, monkeypatch):
    """PyVISA-py's USB sessions answer `clear` with the first of these."""
    asked = []

    def clear(resource):
        asked.append(resource)
        raise pyvisa.VisaIOError(pyvisa.constants.StatusCode[status])

    with emulated(instrument("counter")) as (driver, _, _):
        monkeypatch.setattr(pyvisa.resources.TCPIPSocket, "clear", clear)
        monkeypatch.setattr(pyvisa.resources, "TCPIPSocket", type("NoSocket", (), {}))
        if status == "error_io":
            with pytest.raises(InstrumentError, match="VI_ERROR_IO"):
                driver.connect()
        else:
            assert "53230A" in driver.connect()
    assert len(asked) == 1

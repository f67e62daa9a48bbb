"""The bridge on qupulse's own TektronixAWG, with a stand-in for the package beneath that class."""

import importlib
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from qupulse.hardware.setup import HardwareSetup, MarkerChannel, PlaybackChannel

from dfs_drivers.bridge import Bridge
from dfs_drivers.common.traces import Trace
from dfs_pulses import InstrumentError
from dfs_pulses.instruments import InstrumentConfig
from drivers.rig import block, deviation, flat, shot

MODULE = "qupulse.hardware.awgs.tektronix"
SHOTS = [shot(flat(48, sync=1), flat(20_000_000 + 16 * n, q0_i=0.5), flat(960)) for n in (0, 1)]


class Waveform:
    def __init__(self, channel, marker_1, marker_2):
        self.size, self.marker = len(channel), np.broadcast_to(marker_1, len(channel))
        self.channel = channel

    def __hash__(self):
        return hash((self.channel.tobytes(), self.marker.astype(bool).tobytes()))

    def __eq__(self, other):
        return hash(self) == hash(other)


@dataclass
class SequenceEntry:
    entries: list
    wait: object = None
    loop_inf: object = None
    loop_count: object = None
    goto_ind: object = None
    goto_state: object = None
    jmp_type: object = None
    jmp_ind: object = None

    def __iter__(self):
        return iter(vars(self).values())


class Device:
    """One channel of an AWG5014. What is not spelled out here does nothing."""

    n_channels = 1

    def __init__(self):
        self.waves, self.steps, self.length = {}, {}, 0
        self.broken = False

    def __getattr__(self, name):
        answers = {"get_freq": 1e9, "get_run_state": "stopped", "get_amplitude": (2.0,)}
        return lambda *_: answers.get(name, [])

    def get_waveform_names(self):
        return list(self.waves)

    get_waveform_timestamps = get_waveform_lengths = staticmethod(list)

    def get_waveform_data(self, name):
        return self.waves[name]

    def new_waveform(self, name, wave):
        assert wave.size >= 250
        self.waves[name] = wave

    def get_seq_length(self):
        return self.length

    def set_seq_length(self, length):
        assert length <= 4000
        self.length = length

    def set_seq_element(self, index, step):
        if self.broken:
            raise OSError("the cable fell out")
        assert (step.loop_count or 1) <= 65_536
        self.steps[index] = step

    def marker(self, index):
        """What the marker does from this step on, until the sequence idles."""
        lengths, values = [], []
        while not (step := self.steps[index]).loop_inf:
            wave = self.waves[step.entries[0]]
            assert step.loop_count == 1 or np.ptp(wave.marker) == 0
            lengths.append(np.full(wave.size, step.loop_count))
            values.append(wave.marker)
            index = step.goto_ind if step.goto_state else index + 1
        return Trace.from_runs(np.concatenate(lengths), np.concatenate(values))


@pytest.fixture
def lab(monkeypatch):
    package = SimpleNamespace(Waveform=Waveform, SequenceEntry=SequenceEntry, TekAwg=Device)
    monkeypatch.setitem(sys.modules, "tek_awg", package)
    awg = importlib.import_module(MODULE).TektronixAWG(Device(), "clear")
    setup = HardwareSetup()
    setup.set_channel("I", PlaybackChannel(awg, 0))
    setup.set_channel("M", MarkerChannel(awg, 0))
    wiring = {"q0_i": "I", "sync": "M"}
    bridge = Bridge(setup, sample_rate=1e9, start=list, stop=list)
    yield bridge.awg(InstrumentConfig(name="x", driver="x", leader=True, wiring=wiring)), awg
    del sys.modules[MODULE]


def plays(awg, order):
    _, first = awg._armed_program
    return deviation(awg.device.marker(first), [SHOTS[n] for n in order], "sync", 1) == 0


def test_blocks_upload_with_their_idles_as_repeats(lab):
    driver, awg = lab
    most = driver.prepare(SHOTS)
    driver.upload()
    driver.arm(block([1, 0, 0]))
    assert plays(awg, [1, 0, 0])
    assert sum(wave.size for wave in awg.device.waves.values()) < 5000
    driver.arm(block([1] * most))
    assert 3000 < awg.device.length <= 4000


def test_a_swallowed_error_is_named_and_the_replay_plays_the_new_block(lab):
    driver, awg = lab
    driver.prepare(SHOTS)
    driver.arm(block([0, 0]))
    awg.device.broken = True
    with pytest.raises(InstrumentError, match="OSError: the cable fell out"):
        driver.arm(block([1, 0]))
    awg.device.broken = False
    driver.safe()
    driver.upload()
    driver.arm(block([1, 0]))
    assert plays(awg, [1, 0])

"""The experiment that `compile` writes, on a mock of ARTIQ, with the real driver and rack."""

import runpy
import socket
import threading
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses import InputError, InstrumentError
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from drivers.artiq import lab, mock_artiq
from drivers.artiq.crate import FIRST_EDGE, PERIOD

pytestmark = pytest.mark.usefixtures("no_pauses")
ORDER = np.array([0, 1, 1, 0])
PATIENCE = 0.7  # seconds, of the driver; a pause lasts longer


@pytest.fixture
def crate(monkeypatch):
    return mock_artiq.install(monkeypatch)


@cache
def programs_of(make):
    return dfs_pulses.plan(make()).programs()[:2]


def until(condition):
    deadline = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextmanager
def served(crate, make=lab.ions, **kernels):
    """A rack whose experiment runs with these kernels of the lab's, and is not connected yet."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        tables = make()
        tables["instrument"][0] |= {"port": listener.getsockname()[1], "timeout": f"{PATIENCE} s"}
        config = dfs_pulses.load_config(tables)
        rack = Rack(config, Wiring(config)).prepare(programs_of(make))
        rack.events, rack.incidents = [], []
        rack.on_event, rack.on_incident = rack.events.append, rack.incidents.append
        Path("kasli.py").write_bytes(rack.awgs["kasli"].native(ORDER)[".py"])
        made = runpy.run_path("kasli.py")
        player = made["_CoreDevice"](type("Lab", (made["DfsPulses"],), kernels)())
        server = made["Server"](listener, made["NAMES"], player)
        crate.thread = threading.Thread(target=server.serve)
        crate.thread.start()
        try:
            until(lambda: player.compiled or crate.log)
            yield rack
        finally:
            player.ending = "the test is over"
            crate.thread.join()


def test_a_switch_that_its_register_holds_on_is_off_in_the_safe_state(crate):
    with served(crate) as rack:
        until(lambda: crate.link is None)
        crate.on |= {"urukul0_ch2 by register", "ttl5"}  # by the idle kernel
        with rack.running():
            assert crate.on == set()


def test_set_up_has_slack_and_follows_the_idle_kernel(crate):
    def set_up(self):
        crate.event("attenuator", False)
        crate.log.append("set up")

    with served(crate, set_up=set_up) as rack:
        for campaigns in 0, 1:
            until(lambda: crate.link is None)  # the idle kernel runs only then
            assert crate.log == ["set up"] * (1 + campaigns)
            with rack.running():
                rack.play(ORDER, 0, 0)
                rack.play(ORDER, 4, 0)
    assert crate.log == ["set up"] * 3


def test_a_dds_clock_other_than_one_gigahertz_is_refused(crate):
    crate.AD9910.sysclk = 960e6
    with pytest.raises(ValueError, match=r"960 MHz.*random phases"), served(crate):
        pass


@pytest.mark.parametrize("in_a_shot", [True, False])
def test_after_a_lost_link_the_core_device_is_reached_again(crate, in_a_shot):
    def cut():
        if "ttl5" in crate.on:
            crate.link, crate.on_event = "dead", lambda: None

    with served(crate) as rack, rack.running():
        if in_a_shot:
            crate.on_event = cut
        else:
            crate.link = "dead"
        rack.on_incident = lambda incident: rack.incidents.append((incident.reason, set(crate.on)))
        assert rack.play(ORDER, 0, 0).shape == (4, 4)
    ((reason, left_on),) = rack.incidents
    assert "Broken pipe" in reason
    assert left_on == set()


def with_datasets():
    return lab.ions(dds=lab.with_datasets())


def test_others_run_between_blocks_and_the_datasets_are_read_anew(crate):
    def recalibrate():
        crate.datasets["carrier"] = 201e6
        crate.on_compile = lambda: time.sleep(PATIENCE * 0.75)  # for each of two kernels

    def arrive():
        crate.on_event = lambda: None
        crate.others.append(recalibrate)

    crate.datasets = {"carrier": 200e6, "strength": 0.25}
    refreshed = []
    with (
        served(crate, with_datasets, refresh=lambda _: refreshed.append(1)) as rack,
        rack.running(),
    ):
        crate.on_event = arrive
        for first in 0, 4, 8:
            rack.play(ORDER, first, 0)
    assert (rack.incidents, crate.log, len(refreshed)) == ([], [("pause", None, set())], 2)
    assert [(x.kind, x.first_shot, x.values.get("carrier")) for x in rack.events] == [
        ("values", 0, 200e6),
        ("paused", 4, None),
        ("resumed", 4, None),
        ("values", 4, 201e6),
    ]
    tones = crate.devices["urukul0_ch0"].tones
    assert list(dict.fromkeys(tones)) == [(200e6, 4096), (201e6, 4096)]


def test_a_dataset_that_changes_without_a_pause_reaches_the_labs_kernels_too(crate):
    crate.datasets, seen = {"carrier": 200e6, "strength": 0.25}, []

    def refresh(self):
        seen.append(crate.datasets["carrier"])

    with served(crate, with_datasets, refresh=refresh) as rack, rack.running():
        crate.on_event = lambda: crate.datasets.update(carrier=201e6)
        rack.play(ORDER, 0, 0)
        rack.play(ORDER, 4, 0)
    logged = [event.values["carrier"] for event in rack.events if event.kind == "values"]
    assert logged == seen == [200e6, 201e6]


def test_a_campaign_that_is_interrupted_in_a_pause_leaves_the_others_outputs_alone(crate):
    done = threading.Event()

    def load_ions():
        crate.on.add("ttl5")
        done.wait(10)

    def interrupt():
        raise KeyboardInterrupt

    with served(crate) as rack:
        crate.others.append(load_ions)
        until(lambda: crate.on)
        with pytest.raises(KeyboardInterrupt) as caught, rack.running():
            rack.play(ORDER, 0, 0, meanwhile=interrupt)
        assert crate.on == {"ttl5"}
        done.set()
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("when", ["block", "pause", "gap"])
def test_a_request_to_terminate_ends_the_campaign_at_once_and_safely(crate, when):
    def terminate():
        crate.terminating = True

    with served(crate) as rack:
        with pytest.raises(InputError, match="asked to terminate") as caught, rack.running():
            if when == "block":
                crate.on_event = terminate
            elif when == "pause":
                crate.others.append(terminate)
                until(lambda: crate.terminating)
            else:
                terminate()
                crate.thread.join()
            rack.play(np.zeros(3000, int), 0, 0)
        crate.thread.join()
    assert (crate.on, rack.incidents) == (set(), [])
    assert not hasattr(caught.value, "__notes__")  # no output has to be checked by hand
    assert sum(name == "ttl4" and level for _, name, level in crate.edges) <= 26  # 0.25 s


@pytest.mark.parametrize(
    ("value", "message"), [(2e9, "is 2000000000.0"), ([1, 2], "not one number")]
)
def test_a_dataset_that_is_no_frequency_fails_the_block(crate, value, message):
    crate.datasets = {"carrier": value, "strength": 0.25}
    with served(crate, with_datasets) as rack, rack.running():
        with pytest.raises(InstrumentError, match=f"'carrier' .*{message}"):
            rack.play(ORDER, 0, 0)
        assert not crate.devices["urukul0_ch0"].tones


def test_the_labs_kernel_marks_shots_and_need_not_count_in_them(crate):
    marks = iter([True, False, True, False])

    def detect(self):
        self.good = next(marks)

    kernels = {"cool": lambda self: None, "detect": detect, "valid": lambda self: self.good}
    kernels["count"] = lambda self, qubit: 7 if self.good else -1
    with served(crate, lab.own_kernels, **kernels) as rack, rack.running():
        assert rack.play(ORDER, 0, 0)[:, 0].tolist() == [7, 0, 7, 0]
    assert rack.valid.tolist() == [True, False, True, False]


def rises(crate, name):
    return np.array([time for time, at, level in crate.edges if at == name and level])


@pytest.mark.parametrize("length", [60_000, 83_456])
def test_the_shot_follows_the_labs_gate_unless_it_must_keep_time(crate, length):
    ends = []

    def entangle(self, qubits):
        assert qubits == [0, 1, 2, 3]
        crate.now += length
        ends.append(crate.now)

    with served(crate, lab.own_gate, entangle=entangle) as rack, rack.running():
        rack.play(ORDER * 0, 0, 0)
    gate, light = (
        lab.scheduled(programs_of(lab.own_gate)[0], [x])[0] for x in ("entangle", "detect")
    )
    assert set(rises(crate, "ttl8") - ends) == {light[0] - gate[1]}


def fixed_pairs():
    wiring = {"entangle": None, "entangle0": "kernel", "entangle1": "kernel"}
    return lab.own_gate(wiring, {"groups": [[0, 3], [1, 2]]})


def chosen_pairs():
    return lab.own_gate(platform={"largest_group": 2})


@pytest.mark.parametrize(("make", "apart"), [(fixed_pairs, 0), (chosen_pairs, 60_010)])
def test_the_labs_gate_is_called_for_each_group_at_its_time(crate, make, apart):
    calls = []

    def entangle(self, qubits):
        calls.append((crate.now, qubits))
        crate.now += 60_000

    def one_signal():
        tables = make()
        del tables["signal"][1], tables["simulation"]["truth"]["curvature"]
        return tables

    with served(crate, one_signal, entangle=entangle) as rack, rack.running():
        rack.play(ORDER[:1], 0, 0)
    (first, a), (second, b) = calls
    assert (second - first, sorted([*a, *b]), len(a)) == (apart, [0, 1, 2, 3], 2)
    assert apart or [a, b] == [[0, 3], [1, 2]]


def test_on_a_line_trigger_the_labs_gate_must_end_on_time(crate):
    crate.datasets, lengths = {"carrier": 200e6, "strength": 0.25}, [60_000]

    def entangle(self, qubits):
        crate.now += lengths[0]

    with served(crate, lab.everything, entangle=entangle) as rack, rack.running():
        rack.play(ORDER, 0, 0)
        (phase,) = set((rises(crate, "ttl5") - FIRST_EDGE) % PERIOD)
        assert phase < 200_000
        lengths[0] = 59_000
        with pytest.raises(InstrumentError, match=r"make gate_time its length.*-1000"):
            rack.play(ORDER, 0, 0)

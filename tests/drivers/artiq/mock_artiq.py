"""As much of ARTIQ as the experiment touches, so that its logic is tested where ARTIQ is missing.

It keeps the four habits of the real one that matter here: an event needs slack, a dead socket is
kept until `close`, an RF switch has two inputs, and a pause can end in a request to terminate.
"""

import functools
import sys
import threading
from collections import deque
from types import ModuleType, SimpleNamespace

from drivers.artiq.crate import FIRST_EDGE, PERIOD


class TerminationRequested(Exception):
    pass


class Crate:
    """The core device, the scheduler and the datasets. `log` has what the tests look for."""

    ref_period, ref_multiplier, comm, dmgr = 1e-9, 8, None, None

    def __init__(self):
        self.now = self.clock = 0
        self.link = None  # or "open", or "dead"
        self.on, self.log, self.edges, self.datasets, self.devices = set(), [], [], {}, {}
        self.on_event = self.on_compile = lambda: None
        self.others, self.terminating = deque(), False
        self.thread = None  # the only one that may call ARTIQ

    def call(self):
        assert self.thread is threading.current_thread()

    def event(self, name, level):
        self.on_event()
        if self.link == "dead":
            raise ConnectionResetError("Core device connection closed unexpectedly")
        if self.now <= self.clock:
            raise RuntimeError("RTIOUnderflow")
        (self.on.add if level else self.on.discard)(name)
        self.edges.append((self.now, name, level))

    def reset(self):
        self.now = self.clock + 125_000

    def break_realtime(self):
        self.now = max(self.now, self.clock + 125_000)

    def wait_until_mu(self, time):
        self.clock = max(self.clock, time)

    def precompile(self, function):
        self.on_compile()
        return function

    def close(self):
        self.link = None

    def check_pause(self):
        self.call()
        return self.terminating or bool(self.others)

    def check_termination(self):
        return self.terminating

    def pause(self):
        self.log.append(("pause", self.link, set(self.on)))
        while self.others:
            self.others[0]()
            self.others.popleft()
        if self.terminating:
            raise TerminationRequested


def install(monkeypatch):
    """Put the mock in ARTIQ's place, and return its crate."""
    crate = Crate()

    def kernel(function):
        @functools.wraps(function)
        def run(*arguments):
            crate.call()
            crate.link = crate.link or "open"
            if crate.link == "dead":
                raise BrokenPipeError("Broken pipe")
            return function(*arguments)

        return run

    class TTLOut:
        def __init__(self, dmgr, channel):
            self.channel = channel

        def set_o(self, level):
            crate.event(self.channel, level)

    class TTLInOut(TTLOut):
        watch_stay_off = watch_done = staticmethod(lambda: True)

        def timestamp_mu(self, limit):
            crate.clock = crate.now + (FIRST_EDGE - crate.now) % PERIOD
            return crate.clock

    class AD9910:
        chip_select, sysclk = 4, 1e9

        def __init__(self, dmgr, name):
            self.name, self.sw, self.tones = name, TTLOut(dmgr, name), []
            self.cpld = SimpleNamespace(io_update=SimpleNamespace(on=None), io_rst=lambda: None)
            self.sync_data = SimpleNamespace(init=lambda: None)

        def cfg_sw(self, level):
            crate.event(f"{self.name} by register", level)

        def frequency_to_ftw(self, hertz):
            return hertz

        def set_mu(self, hertz, phase, amplitude, mode, reference):
            self.tones.append((hertz, amplitude))

    class EdgeCounter(TTLOut):
        def set_config(self, rising, falling, send, reset):
            self.set_o(rising)

        def fetch_timestamped_count(self, timeout):
            return crate.now, 0

    class EnvExperiment:
        core = crate

        def get_device(self, name):
            if name in ("core", "scheduler"):
                return crate
            kind = EdgeCounter if "counter" in name else AD9910 if "uru" in name else TTLInOut
            return crate.devices.setdefault(name, kind(None, name))

        def get_dataset(self, name, default, archive):
            crate.call()
            return crate.datasets.get(name, default)

    crate.AD9910 = AD9910
    types = dict.fromkeys(["TBool", "TInt32", "TInt64", "TList"], id)
    contents = {
        "artiq": {"__version__": "mock"},
        "artiq.coredevice": {},
        "artiq.coredevice.ad9910": {"AD9910": AD9910, "PHASE_MODE_TRACKING": 2},
        "artiq.coredevice.edge_counter": {"EdgeCounter": EdgeCounter},
        "artiq.coredevice.ttl": {"TTLOut": TTLOut, "TTLInOut": TTLInOut},
        "artiq.experiment": types
        | {
            "EnvExperiment": EnvExperiment,
            "TerminationRequested": TerminationRequested,
            "kernel": kernel,
            "now_mu": lambda: crate.now,
            "at_mu": lambda time: setattr(crate, "now", int(time)),
            "delay_mu": lambda time: setattr(crate, "now", crate.now + time),
        },
    }
    for name, content in contents.items():
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
        vars(sys.modules[name]).update(content)
    return crate

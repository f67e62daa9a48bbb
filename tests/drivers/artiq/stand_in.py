"""A core device without hardware, on which ARTIQ's own drivers run as plain Python.

It records the RTIO events that the drivers submit. It has no host, so nothing is contacted, unless
it is given the loopback `port` of a mock, which ARTIQ's own link then greets around each kernel.
"""

import json
from collections import defaultdict, deque
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
from artiq.coredevice import core, edge_counter, spi2, ttl
from artiq.coredevice.exceptions import RTIOUnderflow
from artiq.language.core import set_time_manager

from drivers.artiq.crate import COUNTERS, FIRST_EDGE, MAINS, PERIOD, count_of

EVENT_NS = 1000  # what the CPU takes for one event


class Core(core.Core):
    """`compiles` also sends each kernel through the compiler. `record` is written at the end."""

    def __init__(self, dmgr, target="rv32g", compiles=False, record=None, port=None):
        super().__init__(dmgr, host=None, ref_period=1e-9, target=target)
        if port:
            self.comm = core.CommKernel("127.0.0.1", port)
        self.compiles, self.record = compiles, record
        self.listening = 0, 0  # from when until when the line trigger's input is open
        self.mains, self.locked = True, lambda: 1
        self.now = self.clock = 10**12 + 3  # beyond 32 bits, and in no cycle's start
        self.events, self.binaries = [], []  # (time, channel, address, data) in submitted order
        self.stall_after = self.lose_after = float("inf")  # so many events
        self.gates, self.inputs = defaultdict(int), defaultdict(deque)
        self.interpreting = False
        set_time_manager(self)

    def run(self, function, args, kwargs):
        if function is core.Core.wait_until_mu:  # its busy loop would never end here
            self.clock = max(self.clock, int(args[1]))
            return None
        if self.interpreting:
            return function.artiq_embedded.function(*args, **kwargs)
        if self.compiles:
            self.compile(function, args, kwargs)
        return self.interpret(function, *args, **kwargs)

    def compile(self, *args, **kwargs):
        result = super().compile(*args, **kwargs)
        self.binaries.append(result[1])
        return result

    def precompile(self, function):
        if self.compiles:
            super().precompile(function)
        return lambda: self.interpret(function, function.__self__)

    def interpret(self, function, *args, **kwargs):
        """The system calls are replaced only meanwhile, because the compiler must see them."""
        self.comm.check_system_info()
        with ExitStack() as stack:
            for owner, name, value in [
                (self, "interpreting", True),
                *((module, "rtio_output", self.output) for module in (ttl, spi2, edge_counter)),
                (edge_counter, "rtio_input_timestamped_data", self.input),
                (edge_counter, "rtio_input_data", lambda channel: self.input(-1, channel)[1]),
                (ttl, "rtio_input_timestamp", self.next_edge),
                (ttl, "rtio_input_data", lambda channel: self.locked()),
                (core, "rtio_init", self.drop_queues),
                (core, "rtio_get_counter", self.read_clock),
            ]:
                stack.enter_context(patch.object(owner, name, value))
            stack.enter_context(np.errstate(over="ignore"))  # a kernel's integers wrap
            result = function.artiq_embedded.function(*args, **kwargs)
        self.comm.check_system_info()
        if len(self.events) > self.lose_after:
            self.lose_after = float("inf")
            self.report_a_collision()
        return result

    @staticmethod
    def report_a_collision():
        """Through ARTIQ's own code, so that the words of the report are its own."""
        link = core.CommKernel(None)
        link._read_int8 = lambda: 1
        link._process_async_error()

    def close(self):
        if isinstance(self.comm, core.CommKernel):  # the link of a core without a host has none
            super().close()
        if self.record:
            Path(self.record).write_text(json.dumps(self.events))

    def get_time_mu(self):
        return np.int64(self.now)

    def set_time_mu(self, time):
        self.now = int(time)

    def take_time_mu(self, duration):
        self.now += int(duration)

    def take_time(self, seconds):
        self.now += round(seconds * 1e9)

    def read_clock(self):
        return np.int64(self.clock)

    def output(self, target, data):
        self.clock += EVENT_NS
        if len(self.events) >= self.stall_after:
            self.stall_after, self.clock = float("inf"), self.now + 1
        if self.now < self.clock:
            raise RTIOUnderflow(f"RTIO underflow at channel {target >> 8}")
        channel = target >> 8
        self.events.append((self.now, channel, target & 0xFF, int(data) & 0xFFFF_FFFF))
        if channel == MAINS:
            self.listening = (self.now, float("inf")) if data else (self.listening[0], self.now)
        if channel in COUNTERS and data & edge_counter.CONFIG_SEND_COUNT_EVENT:
            self.inputs[channel].append((self.now, count_of(channel, self.gates[channel])))
            self.gates[channel] += 1

    def input(self, timeout, channel):
        time, count = self.inputs[channel].popleft() if self.inputs[channel] else (-1, 0)
        self.clock = max(self.clock, time)
        return time, count

    def next_edge(self, timeout, channel):
        opened, closed = self.listening
        edge = opened + (FIRST_EDGE - opened) % PERIOD
        came = self.mains and edge <= min(closed, timeout)
        self.clock = max(self.clock, edge if came else int(timeout))
        if came:
            self.listening = edge + 1, closed
        return np.int64(edge if came else -1)

    def drop_queues(self):
        while self.events and self.events[-1][0] > self.clock:
            self.events.pop()
        self.inputs.clear()

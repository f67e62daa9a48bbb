"""Programs to play, a driver on its emulator, and the comparison with qupulse's own samples."""

from contextlib import ExitStack, contextmanager
from threading import Event, RLock, Thread
from types import SimpleNamespace

import numpy as np
from qupulse.pulses import AtomicMultiChannelPT, ConstantPT, FunctionPT, SequencePT, TablePT

from dfs_drivers.emulators.base import find_emulator
from dfs_pulses.instruments import Block, InstrumentConfig
from dfs_pulses.instruments.protocols import DRIVER_GROUP, find
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from support import recorded

CHANNELS = ("sync", "cool", "count", "q0_i", "q0_q")
VISA = "TCPIP::127.0.0.1::1::SOCKET"
TABLES = {
    "awg5204": {
        "driver": "tektronix-awg",
        "model": "AWG5204",
        "address": VISA,
        "amplitude": {"q0_i": "0.25 V", "q0_q": "0.3 V"},
        "wiring": ["ch1.m1", "ch1.m4", "ch3.m2", "ch1", "ch2"],
    },
    "awg70002": {
        "driver": "tektronix-awg",
        "model": "AWG70002B",
        "address": VISA,
        "amplitude": "0.25 V",
        "sample_rate": "2.5 GHz",
        "wiring": ["ch1.m1", "ch1.m2", "ch2.m1", "ch1", "ch2"],
    },
    "hdawg": {
        "driver": "hdawg",
        "address": "127.0.0.1",
        "device": "dev0000",
        "amplitude": "0.5 V",
        "wiring": ["mark1", "mark2", "mark6", "wave1", "wave4"],
    },
    "hdawg-2.4": {
        "driver": "hdawg",
        "address": "127.0.0.1",
        "device": "dev0000",
        "amplitude": "1.5 V",
        "sample_rate": "2.4 GHz",
        "wiring": ["mark3", "wave7", "mark4", "wave3", "wave4"],
    },
    "streamer": {
        "driver": "pulse-streamer",
        "address": "127.0.0.1",
        "amplitude": "0.8 V",
        "wiring": ["d0", "d3", "d7", "a0", "a1"],
    },
    "counter": {"driver": "keysight-53230a", "address": VISA, "wiring": {"q0": 2}},
    "tagger": {"driver": "time-tagger", "serial": "0", "count_gate": 3, "wiring": {"q0": 1}},
}
AWGS = [name for name, table in TABLES.items() if isinstance(table["wiring"], list)]


def instrument(kind, **changes):
    table = {"name": kind, "leader": True} | TABLES[kind] | changes
    if isinstance(table["wiring"], list):
        table["wiring"] = dict(zip(CHANNELS, table["wiring"], strict=True))
    return InstrumentConfig.parse({key: x for key, x in table.items() if x is not None})


def flat(ns, **levels):
    return ConstantPT(int(ns), dict.fromkeys(CHANNELS, 0) | levels)


def shaped(ns, phase):
    return AtomicMultiChannelPT(
        FunctionPT(f"sin(pi * t / {ns})**2 * cos(t / 9 + {phase})", int(ns), "q0_i"),
        TablePT({"q0_q": [(0, 0), (int(ns), -1, "linear")]}),
        ConstantPT(int(ns), {"sync": 0, "cool": 0, "count": 0}),
    )


def shot(*pieces):
    return SequencePT(*pieces).create_program()


def programs(grid, frame, count=5, cooling=7_000_000):
    """Shots of different lengths, with edges on no coarser grid than the instrument's."""
    rng, shots = np.random.default_rng(1), []
    for n in range(count):
        a, b, c, d = (int(x) * grid for x in rng.integers(4, [10, 60, 3000, 9000]))
        used = 3 * a + cooling + 2 * b + c + 3 * (d + b)
        shots.append(
            shot(
                flat(a, sync=1),
                flat(cooling, cool=1),
                shaped(b, n),
                flat(c),
                (flat(d, q0_i=1, q0_q=-0.37) @ flat(b)).with_repetition(3),
                flat(a, q0_q=n / count),
                flat(b, count=1),
                flat(a + frame - used % frame),
            )
        )
    return shots


def block(order, **options):
    return Block(np.array(order), duration=0.0, **options)


@contextmanager
def emulated(config, line_trigger=None):
    """A connected driver, its emulator, and a list of what comes out of an AWG."""
    emulator, streams = find_emulator(config.driver)(config, RLock()), []
    emulator.started = lambda awg: streams.extend(awg.play())
    with ExitStack() as stack:
        emulator.serve(stack, False)
        driver = emulator.driver(config)
        if line_trigger:
            driver.configure(SimpleNamespace(line_trigger=line_trigger))
            emulator.on_mains = config.leader
        stack.callback(driver.close)
        driver.connect()
        driver.safe()
        yield driver, emulator, streams


@contextmanager
def busy(emulator, seconds=2):
    """The emulator answers nothing for so many seconds, or until this block is left."""
    held, left = Event(), Event()

    def hold():
        with emulator.lock:
            held.set()
            left.wait(seconds)

    Thread(target=hold).start()
    held.wait()
    try:
        yield
    finally:
        left.set()


def play(driver, order):
    driver.arm(block(order))
    driver.start()
    driver.wait(block(order))


def deviation(trace, shots, channel, rate):
    """The most by which a trace differs from these shots played in a row, as qupulse samples them.

    A constant piece is compared wherever the trace has a level within it.
    """
    worst, at = 0.0, 0
    for program in shots:
        unrolled = program.copy_tree_structure()
        unrolled.flatten_and_balance(1)
        for leaf in unrolled:
            size = round(float(leaf.waveform.duration) * rate)
            for _ in range(leaf.repetition_count):
                if leaf.waveform.constant_value(channel) is None:
                    samples = np.arange(size)
                else:
                    edges = np.rint(trace.edges * rate) - at
                    samples = np.append(0, edges[(edges > 0) & (edges < size)])
                wanted = leaf.waveform.get_sampled(channel, samples / rate)
                worst = max(worst, np.abs(trace.at((at + samples + 0.5) / rate) - wanted).max())
                at += size
    return worst if round(trace.edges[-1] * rate) == at else np.inf


def assert_as_simulated(result, seed):
    """The simulated lab, given the file's settings as programs, gives the file's readings.

    Its luck goes by shot number, so only a DAC's rounding can make a shot differ.
    """
    settings, readings, *_ = recorded(result.file)
    config = result.plan.config
    with (
        Rack(config, Wiring(config), dry_run=True).prepare(result.plan.programs()).running() as lab
    ):
        assert (lab.play(settings, 0, seed) == readings).all(axis=1).mean() > 0.98


def build(kind, **changes):
    config = instrument(kind, **changes)
    return find(DRIVER_GROUP, config.driver)(config)


def methods(cls):
    return {name: x for name, x in vars(cls).items() if callable(x) and not name.startswith("_")}


SIMPLE = [shot(flat(40, sync=1), flat(8000))]

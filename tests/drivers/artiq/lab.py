"""Configs for the ARTIQ tests, and the pulses that their programs hold."""

import dfs_pulses
from dfs_drivers.artiq.driver import Artiq
from support import example


def ions(wiring=None, dds=None, keys=None, **changes):
    """The example, with a detector for each ion unless `platform` says otherwise.

    A wire or a DDS channel that is set to None is taken out.
    """
    tables = example("ion-artiq")
    tables["platform"].pop("detectors", None)
    for key, change in changes.items():
        tables[key] = tables.get(key, {}) | change if isinstance(change, dict) else change
    (table,) = tables["instrument"]
    counters = {} if "detectors" in tables["platform"] else {"q1": 1, "q2": 2, "q3": 3}
    table["wiring"] |= {"sync": "ttl4"} | {x: f"ttl{n}_counter" for x, n in counters.items()}
    for key, change in (("wiring", wiring), ("dds", dds)):
        table[key] = {name: x for name, x in (table[key] | (change or {})).items() if x is not None}
    table |= keys or {}
    return tables


def tone(megahertz, amplitude=0.5, **more):
    return {"frequency": f"{megahertz} MHz", "amplitude": amplitude, **more}


def own_kernels(sync=None, **changes):
    wires = dict.fromkeys(["cool", "pump", "detect", "q0", "q1", "q2", "q3"], "kernel")
    return ions(wires | {"sync": sync}, **changes)


def own_gate(wiring=None, platform=None, **changes):
    wires = {"entangle": "kernel", "sync": None} | (wiring or {})
    return ions(wires, platform={"settle_time": "11 us"} | (platform or {}), **changes)


def on_mains(make=ions, **changes):
    return make(sensing={"line_trigger": "50 Hz"}, keys={"trigger_input": "ttl2"}, **changes)


def with_datasets():
    named = {"frequency": {"dataset": "carrier"}, "amplitude": {"dataset": "strength"}}
    return {"urukul0_ch0": named}


def everything():
    """The lab's own gate, a line trigger and datasets."""
    return on_mains(own_gate, dds=with_datasets())


def repeated():
    platform = {"preparation": "heralded", "herald_probability": 0.03, "attempt_time": "130 us"}
    return own_gate(platform=platform)


def five_ions():
    """Two Urukuls, switches on DDS channels, delays, and pulses that lie off the 8 ns cycles."""
    wiring = {"q4_i": "urukul1_ch0", "q4_q": "urukul1_ch0", "q4": "ttl4_counter"}
    wiring |= {"global": "urukul1_ch1", "pump": "urukul1_ch2"}
    dds = {"urukul1_ch0": tone(81.3), "urukul1_ch1": tone(110, 1.0), "urukul1_ch2": tone(399, 0.1)}
    dds["urukul0_ch0"] = tone(213.456789, 0.3, phase_factor=-2)
    platform = {"grid": "1 ns", "pi_time": "4.003 us", "delays": {"q1": "703 ns", "detect": "1 us"}}
    tables = ions(wiring, dds, array={"positions": [-9, -4, 0, 4.5, 9]}, platform=platform)
    del tables["signal"][1], tables["simulation"]["truth"]["curvature"]
    return tables


def nv_centres():
    """No DDS at all: microwave switches on TTL outputs, and a herald."""
    drives = {f"q{n // 2}_{'xy'[n % 2]}": f"ttl{10 + n}" for n in range(6)}
    counters = {name: f"ttl{n}_counter" for n, name in enumerate(["q0", "q1", "q2", "herald"])}
    wiring = {"laser": "ttl4", "entangle": "ttl5", **drives, **counters}
    return {
        "array": {"unit": "um", "positions": [-1, 0, 1]},
        "signal": [{"name": "gradient", "profile": "x", "unit": "nT", "range": "50 nT"}],
        "noise": [{"name": "uniform", "profile": "1"}],
        "sensing": {"time": "50 us"},
        "platform": {"preset": "nv-cryo", "drive": "digital"},
        "simulation": {"truth": {"gradient": "30 nT"}},
        "instrument": [{"name": "kasli", "driver": "artiq", "wiring": wiring}],
    }


def with_tagger():
    """ARTIQ only plays, and sends the gate to a Time Tagger."""
    tables = ions(dict.fromkeys(["q0", "q1", "q2", "q3"]) | {"count": "ttl9"})
    tables["instrument"].append(example("ion-hdawg")["instrument"][1])
    return tables


def lock_in(frequency="1 kHz"):
    """A train of flips about x and y on each ion."""
    return ions(sensing={"frequency": frequency})


def one_detector():
    """One photomultiplier, and a source that is on in half of the settings."""
    return ions({"source": "ttl9"}, sensing={"chop": True}, platform={"detectors": [[0, 1, 2, 3]]})


def prepared(tables):
    """The driver with its tables made, and the programs that they are made from."""
    config = dfs_pulses.load_config(tables)
    driver, programs = Artiq(config.instruments[0]), dfs_pulses.plan(config).programs()
    driver.configure(config)
    driver.prepare(programs)
    return driver, programs


def scheduled(program, channels):
    """(start, end, level) of each pulse, from qupulse alone. Two channels make x + iy."""
    pulses, now = [], 0
    for leaf in program:
        levels, end = leaf.waveform.constant_value_dict(), now + int(leaf.duration)
        if level := sum(levels[name] * 1j**n for n, name in enumerate(channels)):
            continues = pulses and pulses[-1][1:] == (now, level)
            pulses.append((pulses.pop()[0] if continues else now, end, level))
        now = end
    return pulses

"""The device database of the crate that the ARTIQ tests are wired to."""

COUNTERS = range(100, 108)  # RTIO channels
SWITCHES, BUSES, UPDATES = range(40, 48), (50, 51), (52, 53)
TTLS = range(4, 32)
LOCK, MAINS = 0, 2  # TTL inputs
PERIOD, FIRST_EDGE = 20_000_000, 1234  # ns, of the mains


def count_of(channel, gate):
    """What the stand-in's counters count in their nth gate."""
    return (7 * gate + 3 * channel) % 31


def device_db(**core):
    def local(module, kind, **arguments):
        return {"type": "local", "module": module, "class": kind, "arguments": arguments}

    def device(module, kind, **arguments):
        return local(f"artiq.coredevice.{module}", kind, **arguments)

    db = {"core": local("drivers.artiq.stand_in", "Core", **core), "shutter": "ttl5"}
    for n in (LOCK, MAINS, *TTLS):
        db[f"ttl{n}"] = device("ttl", "TTLOut" if n % 2 else "TTLInOut", channel=n)
    for card in range(2):
        name = f"urukul{card}"
        db[f"spi_{name}"] = device("spi2", "SPIMaster", channel=BUSES[card])
        db[f"{name}_update"] = device("ttl", "TTLOut", channel=UPDATES[card])
        parts = {"spi_device": f"spi_{name}", "io_update_device": f"{name}_update"}
        db[f"{name}_cpld"] = device("urukul", "CPLD", **parts)
        for n in range(4):
            db[f"{name}_sw{n}"] = device("ttl", "TTLOut", channel=SWITCHES[4 * card + n])
            parts = {"cpld_device": f"{name}_cpld", "sw_device": f"{name}_sw{n}"}
            db[f"{name}_ch{n}"] = device("ad9910", "AD9910", chip_select=4 + n, pll_n=32, **parts)
    for n, channel in enumerate(COUNTERS):
        db[f"ttl{n}_counter"] = device("edge_counter", "EdgeCounter", channel=channel)
    return db

"""What a driver must do, and how drivers are found. docs/drivers.md has an example.

A driver is a callable that takes an `InstrumentConfig` and returns an `Awg` or a `Detector`
without contacting anything. It raises `InputError` for what the config must change, and
`InstrumentError` or `OSError` for what went wrong on the wire.

Calls come in this order, from worker threads, never two at once on one instrument:

    prepare, connect, safe, upload, then for each block: arm, start, wait, read; safe, close

The leader is armed first, then the followers, then the detectors. After a failed block every
instrument gets safe, close, connect, safe and upload anew. When a campaign changes its programs,
the drivers get safe and close, and new ones are made, which begin with prepare.

A call that hangs is broken off by an exception in its thread, as Ctrl-C would do, and safe follows
it. For an AWG a second driver is made meanwhile, which gets only prepare, connect, safe and close.

An `Awg` that has a `Detector`'s `read`, and a qubit's measurement in its wiring, both plays and
counts. It gets an AWG's calls, each once, and `read`. It takes its gates from the programs'
channels `count` and `herald`, and a `herald` in its wiring is the measurement, as are `herald0`,
`herald1`, … with several groups.
"""

from dfs_pulses.config.model import InstrumentConfig
from dfs_pulses.instruments.protocols import Awg, Block, Detector, Driver

__all__ = ["Awg", "Block", "Detector", "Driver", "InstrumentConfig"]

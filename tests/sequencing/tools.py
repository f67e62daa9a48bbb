"""A sequencer without the simulated lab, and parities from exact probabilities."""

import numpy as np

from dfs_pulses import load_config
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import sequencer_for
from support import chain


def tables_of(n, preset, time, platform, frequency=None, **noise):
    """A window of `time` seconds, under uniform noise if any of its keys are given."""
    tables = chain(n, preset, f"{time!r} s", "0 nT", **platform)
    if frequency:
        tables["sensing"]["frequency"] = f"{frequency} Hz"
    if noise:
        tables["noise"] = [{"name": "uniform", "values": [1] * n, **noise}]
    return tables


def sequencer_of(tables):
    config = load_config(tables)
    grid = round(config.platform.grid * 1e9)
    return sequencer_for(config, grid, grid)


def program_of(sequencer, run, theta, **options):
    return Templates(sequencer.controls).program(sequencer.schedule(run, theta, **options))


def parities(chances, groups):
    """Each group's mean parity, from the chances of all bit strings with qubit 0 highest."""
    n = len(chances).bit_length() - 1
    signs = 1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1)
    return np.array([chances @ signs[:, list(group)].prod(axis=1) for group in groups])

"""The Time Tagger's driver, against its emulator and the vendor's signatures."""

import inspect
import re

import numpy as np
import pytest

from dfs_drivers.swabian import time_tagger_emulator as time_tagger
from dfs_pulses import InstrumentError
from drivers.rig import (
    block,
    emulated,
    instrument,
    methods,
)


@pytest.mark.filterwarnings("ignore:builtin type .* has no __module__:DeprecationWarning")
def test_the_time_tagger_stand_in_has_only_swabians_methods():
    from Swabian import TimeTagger as vendor

    with emulated(instrument("tagger")) as (_, emulator, _):
        assert all(callable(getattr(vendor, name)) for name in vars(emulator.api))
    pairs = (time_tagger.Tagger, vendor.TimeTagger), (time_tagger.GatedCounter, vendor.GatedCounter)
    for ours, theirs in pairs:
        for name, method in methods(ours).items():
            arguments = dict.fromkeys(inspect.signature(method).parameters)
            inspect.signature(getattr(theirs, name)).bind(**arguments)
    documented = re.findall(r":param (\w+):", vendor.GatedCounter.__init__.__doc__)
    assert list(inspect.signature(time_tagger.GatedCounter).parameters) == documented


def test_a_glitch_in_place_of_a_gate_shows_by_its_width():
    with emulated(instrument("tagger")) as (driver, emulator, _):
        driver.prepare({"q0": 1e-3})
        driver.arm(block([0, 0]))
        emulator.expose({"q0": np.array([7, 0])}, {"q0": np.array([1e6, 30])})
        with pytest.raises(InstrumentError, match="lasted 3e-08 s"):
            driver.read(block([0, 0]))

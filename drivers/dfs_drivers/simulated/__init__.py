"""A lab that knows the true fields and its own calibration, and otherwise only the waveforms.

A shot passes through these modules, and docs/simulation.md describes their physics:

    waveforms           waveforms to pulses and groups, and those of all programs as arrays
    world               what is true in this lab
    batch               the shots that are simulated together, and their luck
    signals, noise      the fields that the world makes in each shot; `fields` holds their forms
    faults              the gates, heralds, qubits and detectors that fail in each shot
    gates, evolution    what pulses and fields do to the qubits; `states` holds their state
    detection           bits to readings

`lab` puts them together, and `instruments` presents it as an AWG and a detector.
"""

from dfs_drivers.simulated.instruments import simulate
from dfs_drivers.simulated.lab import SimulatedLab

__all__ = ["SimulatedLab", "simulate"]

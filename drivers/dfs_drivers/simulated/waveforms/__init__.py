"""From what an AWG plays to the pulses that arrive at the qubits. Times are in ns.

sampling          qupulse programs to a trace for each channel
lines             those traces after each line's delay
drives, groups    what they do to each qubit, and which qubits they entangle
decode            one whole shot
programs, steps   all shots side by side, as arrays
"""

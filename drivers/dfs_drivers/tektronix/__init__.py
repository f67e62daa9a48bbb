"""Tektronix AWG5200 and AWG70000: the driver and its emulator."""

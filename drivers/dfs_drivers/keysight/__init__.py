"""Keysight 53230A counter: the driver and its emulator."""

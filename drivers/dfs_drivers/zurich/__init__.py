"""Zurich Instruments HDAWG: the driver, the SeqC that it writes, and its emulator."""

"""Swabian Instruments Pulse Streamer and Time Tagger: each driver beside its emulator."""

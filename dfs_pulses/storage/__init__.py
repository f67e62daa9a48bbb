"""Campaign and calibration files, and their migrations."""

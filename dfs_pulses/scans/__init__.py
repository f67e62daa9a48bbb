"""A lab's own parity scan: its fit, and the ways in which its phases may have been misread."""

"""A lab's existing qupulse HardwareSetup, as one AWG and one detector. See docs/lab.md."""

from dfs_drivers.bridge.hardware_setup import Bridge

__all__ = ["Bridge"]

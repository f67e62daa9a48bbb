"""ARTIQ: the driver, the experiment that it talks to, and its emulator. See docs/artiq.md."""

"""The other forms of a schedule: a qupulse program, a table of pulses, and OpenQASM."""

"""Making campaigns: ask for the next block, have it played, and tell the readings.

`recorder` is that loop's one engine. The rack plays in `running`, a lab's own script in `script`,
and a table of shots in `importing`. `calibration` has the same loop for its own settings.
`analysis`, `excluding` and `studies` stand beside them.
"""

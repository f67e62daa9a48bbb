"""The tables that dfs-pulses sends to the experiment, and their check on arrival.

This file is copied into the experiment, so it may use nothing but the standard library.
"""

from collections.abc import Mapping, Sequence
from typing import Any

# A shot is a table with the rows [time, action, device, value]. Times are ns of the schedule.
BEGIN = 0  # get ahead of the clock, and take that moment for `time`
TTL = 1  # set an output to `value`
SWITCH = 2  # set a DDS channel's RF switch to `value`
TONE = 3  # start to write a DDS channel's level << 16 | phase word; a level of 1 is FULL_SCALE
GATE = 4  # open (1) or close (0) an edge counter
COOL = 5  # run the lab's cooling kernel, which stands for `value` ns of the schedule
DETECT = 6  # the same for its detection kernel
RESUME = 7  # go on after the cooling kernel, which must have ended by `time`
END = 8  # wait until the shot has played
TRIGGER = 9  # wait up to `value` ns for the line trigger, and take a fixed time after it for `time`
MEMBER = 10  # the qubit `value` is in the next gate's group
ENTANGLE = 11  # as COOL for the entangling kernel, on the qubits in the `device` rows before
ON_TIME = 12  # go on after the entangling kernel, which must have ended at `time`
FOLLOW = 13  # take the moment at which the entangling kernel ended for `time`

FULL_SCALE = 2**14 - 1  # an AD9910's amplitude word
FULL_TURN = 2**16  # its phase word
TRIGGER_TIME = 50_000  # ns that the CPU gets to see the line trigger's edge and close the input
MOST_ROWS = 200_000  # of all tables together, which go to the core device with each block
_MOST_QUBITS = 4096
_LATEST = 2**44  # ns; hours, and far from an overflow of the timeline

Table = Sequence[Sequence[int]]
Names = Mapping[str, Sequence[str]]


def check_table(table: Any, names: Names) -> None:
    """Let only rows through that address a wired device with a value that it takes."""
    kernels = names["kernels"]
    sizes = {  # by action, how many devices and how many values there are
        TTL: (len(names["ttl"]), 2),
        SWITCH: (len(names["dds"]), 2),
        TONE: (len(names["dds"]), (FULL_SCALE + 1) * FULL_TURN),
        GATE: (len(names["counters"]), 2),
        COOL: (int("cool" in kernels), _LATEST),
        DETECT: (int("detect" in kernels), _LATEST),
        TRIGGER: (len(names["triggers"]), _LATEST),
        MEMBER: (1, _MOST_QUBITS),
    } | dict.fromkeys((BEGIN, RESUME, END, ON_TIME, FOLLOW), (1, 1))
    members = 0
    for when, action, device, value in table:
        sizes[ENTANGLE] = (members + 1) * ("entangle" in kernels), _LATEST
        require(type(when) is int and abs(when) < _LATEST, "a row has no valid time")
        require(below(action, len(sizes)), "a row has no valid action")
        devices, values = sizes[action]
        require(below(device, devices), "a row is for a device that is not wired")
        require(below(value, values), "a row has a value that its device does not take")
        members = members + 1 if action == MEMBER else 0
    whole = table[0][1] in (BEGIN, TRIGGER) and table[-1][1] == END
    require(whole, "a table lacks its first or last row")


def below(number: object, limit: int) -> bool:
    """Whether this is a whole number from 0 to just below the limit."""
    return type(number) is int and 0 <= number < limit


def require(condition: bool, complaint: str) -> None:
    """Raise ValueError unless the condition holds."""
    if not condition:
        raise ValueError(complaint)

"""Which qubits a shot entangles with which, and when. Times are in ns.

The lab knows how its lines are cabled, and so the qubits of fixed groups. With `groups = "auto"`
it finds them in the waveforms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated.waveforms.drives import Track
from dfs_drivers.simulated.waveforms.lines import Lines, area, areas, product, runs
from dfs_drivers.simulated.world import NS
from dfs_pulses.config.groups import entangled
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError

_SELECTED = 0.5  # the share of a gate above which `select` makes a qubit part of it


@dataclass(frozen=True)
class Group:
    """Qubits with their entangling pulse. `area` is its share of a full `gate_time`, or 0."""

    qubits: tuple[int, ...]
    start: float = 0.0
    end: float = 0.0
    area: float = 0.0


def cabled_groups(platform: Platform) -> dict[str, tuple[int, ...]]:
    """The qubits behind each gate line, by the number that ends its name."""
    if platform.groups is None:
        return {"": tuple(range(platform.qubits))}
    if platform.groups == "auto":
        return {}
    return {str(number): group for number, group in enumerate(entangled(platform.groups))}


def beam_channels(platform: Platform) -> list[tuple[str, ...]]:
    """For each qubit, the channels whose product is the global beam that it sees."""
    if platform.groups == "auto":
        return [("global", f"select{qubit}") for qubit in range(platform.qubits)]
    lines = {qubit: name for name, group in cabled_groups(platform).items() for qubit in group}
    return [(f"global{lines[j]}",) if j in lines else () for j in range(platform.qubits)]


def fixed_group(qubits: tuple[int, ...], entangle: Trace, platform: Platform) -> Group:
    """A group with a line of its own. All that the line plays is one gate."""
    on = np.flatnonzero(entangle.values)
    if not len(on):
        return Group(qubits)
    start, end = entangle.edges[[on[0], on[-1] + 1]].tolist()
    return Group(qubits, start, end, area(entangle) / (platform.gate_time * NS))


def selected_groups(lines: Lines, platform: Platform) -> tuple[Group, ...]:
    """A group for each pulse on `entangle`. It acts only as far as all its qubits are selected."""
    entangle = lines.arriving("entangle")
    spans = entangle.edges[runs(entangle.values != 0)]
    selects = (lines.arriving(f"select{qubit}") for qubit in range(platform.qubits))
    received = np.array([areas(product(entangle, select), spans) for select in selects])
    members = np.abs(received) > _SELECTED * np.abs(areas(entangle, spans))  # (qubits, gates)
    for qubit in np.flatnonzero(members.sum(axis=1) > 1):
        raise InputError(
            f"qubit {qubit} is selected for two entangling pulses, which the simulated lab cannot "
            f"follow; check the wiring of select{qubit}"
        )
    shares = received / (platform.gate_time * NS)
    return tuple(
        Group(tuple(np.flatnonzero(chosen).tolist()), start, end, float(share[chosen].min()))
        for chosen, share, (start, end) in zip(members.T, shares.T, spans.tolist(), strict=True)
        if chosen.any()
    )


def dipolar_groups(tracks: Sequence[Track]) -> tuple[Group, ...]:
    """Runs of neighbours, each but the first of which is the target of a dipolar gate."""
    targets = np.array([_is_target(track) for track in tracks[1:]], dtype=bool)
    return tuple(Group(tuple(range(first, last + 1))) for first, last in runs(targets).tolist())


def _is_target(track: Track) -> bool:
    """A target gets π/2, π and π/2 before its window; others have only flips after their π/2.

    The angles count in units of the first, so that a wrong `pi_time` does not matter. The third
    pulse may run into a flip, and is then still an odd number of quarter turns.
    """
    before_analysis = track.angles[:-1]
    if len(before_analysis) < 3:
        return False
    echo, closing = np.rint(before_analysis[1:3] / before_analysis[0])
    return bool(echo == 2 and closing % 2 == 1)

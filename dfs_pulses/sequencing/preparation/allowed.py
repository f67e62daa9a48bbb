"""Which groups a platform can play."""

from collections.abc import Sequence

from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition, are_neighbours, disjoint, entangled
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.preparation import dipolar

Groups = Sequence[Sequence[int]]

_NEGLIGIBLE_PHASE = 0.005  # rad: the statistical error of 40,000 shots at full contrast


def largest_group(platform: Platform) -> int:
    """The most qubits that a run may entangle."""
    limit = dipolar.MOST_QUBITS if platform.preparation == "dipolar" else platform.qubits
    return min(limit, platform.largest_group or limit, platform.qubits)


def usual_groups(platform: Platform) -> Partition:
    """The fixed groups, or else all qubits in as few runs of neighbours as the platform allows."""
    if platform.groups != "auto":
        return platform.partition
    qubits, size = range(platform.qubits), largest_group(platform)
    return tuple(tuple(qubits[first : first + size]) for first in qubits[::size])


def checked(platform: Platform, groups: Groups) -> Partition:
    """The groups, each with its qubits in order. Raises ValueError if they cannot be played."""
    found = disjoint("groups", tuple(tuple(map(int, group)) for group in groups), platform.qubits)
    if not found or not all(group and group[0] >= 0 for group in found):
        raise ValueError(f"groups: each lists one or more qubits, counted from 0, unlike {found}")
    if platform.groups != "auto":
        if found != platform.partition:
            raise ValueError(f"this platform plays the groups {platform.partition}, not {found}")
    elif max(map(len, found)) > largest_group(platform):
        raise ValueError(f"this platform entangles at most {largest_group(platform)} qubits")
    elif platform.preparation == "dipolar" and not all(map(are_neighbours, found)):
        raise ValueError(f"dipolar groups are runs of neighbours, unlike {found}")
    return found


def check_edges(config: Config) -> None:
    """Raise InputError if the dipolar coupling across the groups' edges cannot be made up for."""
    platform = config.platform
    if platform.preparation != "dipolar" or not platform.groups:
        return
    if platform.groups == "auto":  # any pair of neighbours may be a group, and any qubit too
        size = min(2, largest_group(platform))
        runs = [tuple(range(j, j + size)) for j in range(platform.qubits - size + 1)]
        partitions = [tuple(runs[0::2]), tuple(runs[1::2])]
    else:
        partitions = [platform.partition]
    cure = "if the groups are far apart, list them as fixed `groups` and say so in dipolar_coupling"

    touch = any(len(dipolar.rounds(platform, entangled(groups))) > 1 for groups in partitions)
    if config.frequency and touch:
        raise InputError(
            "sensing.frequency cannot be combined with dipolar groups that touch: they are made "
            f"and analysed in turn, and one would scramble the other meanwhile; {cure}"
        )
    shifts = [x[2] for groups in partitions for g in groups for x in dipolar.edges(platform, g)]
    phase = max(shifts, default=0.0) * config.sensing_time * 1e9
    if platform.drive == "digital" and phase > _NEGLIGIBLE_PHASE:
        raise InputError(
            f'platform.drive = "digital" cannot take off the phase of up to {phase:.2g} rad that a '
            f'dipolar neighbour outside a group adds; use drive = "iq", or, {cure}'
        )

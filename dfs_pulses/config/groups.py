"""Lists of qubits that belong together: GHZ groups, and the qubits that share a detector."""

Group = tuple[int, ...]
Partition = tuple[Group, ...]  # a qubit that is in no group sits the shot out


def disjoint(key: str, lists: Partition, qubits: int) -> Partition:
    """The lists with their qubits in order. Raises ValueError if a qubit is in two."""
    seen: set[int] = set()
    for qubit in (qubit for members in lists for qubit in members):
        if qubit >= qubits:
            raise ValueError(f"{key}: there is no qubit {qubit}; they count from 0 to {qubits - 1}")
        if qubit in seen:
            raise ValueError(f"{key}: qubit {qubit} is listed twice; keep it in one list")
        seen.add(qubit)
    return tuple(tuple(sorted(members)) for members in lists)


def entangled(groups: Partition) -> Partition:
    """The groups that need a gate. One qubit alone needs only a π/2 pulse."""
    return tuple(group for group in groups if len(group) > 1)


def are_neighbours(group: Group) -> bool:
    """Whether a sorted group has no gap."""
    return group[-1] - group[0] == len(group) - 1

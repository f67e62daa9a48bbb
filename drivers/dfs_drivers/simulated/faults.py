"""What fails in a shot, by chance or in a dropout: gates, heralds, qubits and detectors."""

import numpy as np

from dfs_drivers.simulated.batch import Batch
from dfs_drivers.simulated.waveforms.programs import Programs
from dfs_drivers.simulated.world import World
from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.config.platform import Platform


def gate_chance(programs: Programs, world: World, stated: Platform) -> Floats:
    """(groups, programs) the chance that each group's preparation works.

    A measured contrast is made by failing that often. Two losses that it includes are played
    all the same, and so are divided out: the `stated` presence, and the 2^(1 - m) of a product
    state of m qubits.
    """
    links = np.maximum(programs.size - 1, 0)
    chance = world.flaws.link_chance**links
    if (contrast := world.simulation.platform.contrast) is None:
        return np.asarray(chance)
    played = programs.over_groups(np.log(stated.presence or [1.0])[:, None])
    if stated.preparation == "product":
        played -= links * np.log(2)
    return np.asarray(chance * np.exp(np.minimum(np.log(contrast) - played, 0)))


def preparation(world: World, batch: Batch, chance: Floats) -> tuple[Bools, Bools]:
    """Whether each qubit's group was prepared (qubits, shots), and the heralds (heralds, shots).

    `chance` is that of `gate_chance`. A herald for which the shot has no gate reads 0.
    """
    platform, programs, order = world.simulation.platform, batch.programs, batch.order
    herald_luck, gate_luck = batch.dice.uniform("preparation", 2, len(chance))
    works = gate_luck < chance[:, order]

    heralded = slice(len(platform.heralds))
    area, size = programs.gate_area[heralded, order], programs.size[heralded, order]
    heralds = herald_luck[heralded] < platform.herald_probability * np.minimum(area, 1)
    works[heralded] &= heralds | ((size == 1) & (area == 0))  # a lone π/2 pulse needs no herald

    group = programs.group[:, order]
    qubit, shot = np.nonzero(_struck(world, batch, "gate"))
    number = group[qubit, shot]
    works[number, shot] &= programs.size[number, order[shot]] == 1  # which needs no gate either

    works |= ~programs.senses[:, order]
    return np.take_along_axis(works, group, axis=0), heralds


def presence(world: World, batch: Batch) -> Bools:
    """(qubits, shots) which qubits take part."""
    chance = world.flaws.presence
    present = ~_struck(world, batch, "dark", "lost")
    if (chance < 1).any():
        present &= batch.dice.uniform("presence", len(chance)) < chance
    return present


def watched(world: World, batch: Batch) -> Bools:
    """(qubits, shots) whose detectors work."""
    return ~_struck(world, batch, "detector")


def _struck(world: World, batch: Batch, *kinds: str) -> Bools:
    """(qubits, shots) where a dropout of one of these kinds lasts."""
    struck = np.zeros((world.simulation.platform.qubits, len(batch.order)), dtype=bool)
    before = batch.dice.first_shot
    for dropout in world.simulation.dropouts:
        if dropout.kind in kinds:
            stop = None if dropout.last is None else max(dropout.last + 1 - before, 0)
            struck[dropout.qubits or slice(None), max(dropout.first - before, 0) : stop] = True
    return struck

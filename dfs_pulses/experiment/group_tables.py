"""What a table of shots says of each group. `export` writes it, and `import` checks it."""

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.experiment.experiment import Experiment


def has_group(experiment: Experiment) -> Bools:
    """(settings, most groups) whether the setting's vertex has a group of that number."""
    settings = experiment.settings
    counts = np.array([len(groups) for groups in experiment.record.partitions])
    return np.asarray(np.arange(settings.probes.shape[1]) < counts[settings.vertex, None])


def group_thetas(experiment: Experiment) -> Floats:
    """(settings, most groups) each group's analysis phase in rad, and 0 for no group."""
    return np.where(has_group(experiment), experiment.settings.thetas, 0.0)


def bit_parities(experiment: Experiment, setting: Ints, bits: Ints) -> Ints:
    """(shots, most groups) each group's Π (1 - 2 bit), from `bits` (shots, detectors).

    It is 0 for no group.
    """
    vertex = experiment.settings.vertex[setting]
    parities = np.zeros((len(setting), experiment.settings.probes.shape[1]), dtype=np.int8)
    for number in np.unique(vertex):
        own = bits[rows := vertex == number]
        for group, detectors in enumerate(experiment.groupings[number].detectors):
            parities[rows, group] = 1 - 2 * (own[:, detectors].sum(axis=1) % 2)
    return parities

"""The random order of runs."""

import numpy as np

from dfs_pulses.arrays import Floats, Ints


def draw(rates: Floats, shots: int, seed: int, first_shot: int = 0) -> Ints:
    """Indices (shots,) drawn independently by `rates`, the same for the same seed and place."""
    generator = np.random.default_rng([seed, first_shot, 0])
    return generator.choice(len(rates), shots, p=rates / rates.sum())

"""Small configs with several GHZ groups."""

import numpy as np

PAIRS = [[0, 1], [2, 3], [5, 6]]


def line(ions, **changes):
    """A gradient and a curvature, with gates so poor that groups pay."""
    tables = {
        "array": {"unit": "um", "positions": np.linspace(-50, 50, ions).tolist()},
        "signal": [
            {"name": "gradient", "profile": "x/50", "unit": "pT", "range": "900 pT"},
            {"name": "curvature", "profile": "(x/50)**2", "unit": "pT", "range": "900 pT"},
        ],
        "noise": [{"name": "uniform", "profile": "1", "std": "10 nT"}],
        "sensing": {"time": "10 ms"},
        "platform": {"preset": "ca40", "groups": "auto", "gate_error": 0.12},
        "simulation": {"truth": {"gradient": "400 pT", "curvature": "-700 pT"}},
    }
    return tables | {key: tables[key] | change for key, change in changes.items()}


def heralded_pairs(**changes):
    """Three of them, and an ion that sits out."""
    links = {"preparation": "heralded", "herald_probability": 0.7, "gate_error": 0.02}
    return line(7, platform={"groups": PAIRS, **links}, **changes)

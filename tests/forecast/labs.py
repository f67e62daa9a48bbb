"""Configs that the forecast's tests share."""

import numpy as np

RAD_PER_NT = 2 * np.pi * 28  # per second, at the presets' 28 GHz/T
T = 5e-3


def array(positions, signals, noises, time=T, sensing=(), **platform):
    """Signals x**p for each listed power p, and noise x**p with its keys. Ideal by default."""
    return {
        "array": {"unit": "um", "positions": list(map(float, positions))},
        "signal": [{"name": f"s{p}", "profile": f"x**{p}", "unit": "nT"} for p in signals],
        "noise": [{"name": f"n{p}", "profile": f"x**{p}", **keys} for p, keys in noises.items()],
        "sensing": {"time": f"{time} s", **dict(sensing)},
        "platform": {"preset": "ideal", **platform},
    }

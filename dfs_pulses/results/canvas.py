"""What all plots share. Figures are made without pyplot, so they need no display."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

MOST_PANELS = 6


def panels(count: int, columns: int = 1, height: float = 2.6, **options: Any) -> tuple[Figure, Any]:
    """A figure and a flat array of `count` axes."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(9, rows * height + 0.4), layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns, squeeze=False, **options))
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def label(name: str, unit: str = "") -> str:
    """A user's text, which matplotlib must take neither for a formula nor for a hidden label."""
    text = (name if len(name) <= 30 else name[:29] + "…") + (f" ({unit})" if unit else "")
    return (" " + text if text.startswith("_") else text).replace("$", r"\$")

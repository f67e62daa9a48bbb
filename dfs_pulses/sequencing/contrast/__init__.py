"""The parity contrast to expect from a run, and what may bias its phase.

"The predicted contrast" in docs/platforms.md gives the formula for each loss.
"""

from dfs_pulses.sequencing.contrast.bias import Bias, biases
from dfs_pulses.sequencing.contrast.cycles import best_run, contrast_bounds, whole_period_notes
from dfs_pulses.sequencing.contrast.hum import LockedLine, locked_lines
from dfs_pulses.sequencing.contrast.losses import predict, predict_groups
from dfs_pulses.sequencing.contrast.prediction import FIRST_ZERO, Prediction
from dfs_pulses.sequencing.contrast.presence import phase_cycle
from dfs_pulses.sequencing.contrast.pulse_fields import gate_warnings
from dfs_pulses.sequencing.contrast.terms import ContrastTerms, ceiling, contrast_terms

__all__ = [
    "FIRST_ZERO",
    "Bias",
    "ContrastTerms",
    "LockedLine",
    "Prediction",
    "best_run",
    "biases",
    "ceiling",
    "contrast_bounds",
    "contrast_terms",
    "gate_warnings",
    "locked_lines",
    "phase_cycle",
    "predict",
    "predict_groups",
    "whole_period_notes",
]

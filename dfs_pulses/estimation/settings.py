"""The table of settings, which the sequencer, the estimator and the campaign file all read."""

from dataclasses import dataclass

from dfs_pulses.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Settings:
    """One row for each program. All columns have the shape (settings,), sorted by `fringe`.

    Attributes:
        fringe: the fringe that the setting samples.
        vertex: that fringe's vertex. Those of checks are numbered after the plan's own.
        time: its sensing time, in seconds.
        theta: the analysis phase θ in rad. The mean parity is C cos(φ + θ).
        sign: +1 if the setting plays k at θ, and -1 if it plays -k at -θ, the same fringe.
        source: whether the signals' source is on.
        check: whether the run feels no signal, and only tests the model.
    """

    fringe: Ints
    vertex: Ints
    time: Floats
    theta: Floats
    sign: Ints
    source: Bools
    check: Bools

    def __len__(self) -> int:
        return len(self.fringe)

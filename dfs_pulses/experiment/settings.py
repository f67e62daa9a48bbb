"""The table of settings, which the sequencer, the estimator and the campaign file all read."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.experiment.records import PlanRecord


@dataclass(frozen=True)
class Settings:
    """One row for each program. The `planned` ones come first, and then as many for each `Aim`.

    Attributes:
        probes: (settings, most groups) the estimator's probe for each group. A vertex with fewer
            groups repeats its last one.
        thetas: in the same shape, each group's analysis phase θ in rad. Its parity has the mean
            C cos(φ + θ).
        shifts: in the same shape, the part of that which an aim has added.
        fringe: (settings,) like all below, that of the first group.
        vertex: its vertex. Those of checks are numbered after the plan's own.
        time: its sensing time, in seconds.
        sign: +1 if the setting plays k at θ, and -1 if it plays -k at -θ, the same fringe.
        source: whether the signals' source is on.
        check: whether the run feels no signal, and only tests the model.
    """

    planned: int
    probes: Ints
    thetas: Floats
    shifts: Floats
    fringe: Ints
    vertex: Ints
    time: Floats
    sign: Ints
    source: Bools
    check: Bools

    def __len__(self) -> int:
        return len(self.fringe)

    @property
    def theta(self) -> Floats:
        """(settings,) of the first group."""
        return self.thetas[:, 0]


def settings_of(record: PlanRecord) -> Settings:
    """The table that a plan's record stands for."""
    rows, copies = record.settings, 1 + len(record.aims)
    first = np.array([row.fringe for row in rows])
    phases = np.array([fringe.phases for fringe in record.fringes])

    def column(name: str) -> Ints:
        return np.tile([getattr(record.fringes[fringe], name) for fringe in first], copies)

    groups = np.array([len(x) for x in record.partitions])[column("vertex")[: len(rows)]]
    group = np.minimum(np.arange(groups.max()), groups[:, None] - 1)
    fringes = first[:, None] + group
    # The rows of a fringe go through its phases once for each choice of turned qubits.
    place = ((np.arange(len(rows)) - np.searchsorted(first, first)) % phases[first])[:, None]
    probes = (np.cumsum(phases) - phases)[fringes] + place
    thetas = np.array(
        [
            np.array(row.thetas)[own] if row.thetas else np.full(len(own), row.theta)
            for row, own in zip(rows, group, strict=True)
        ]
    )
    shifts = np.array([np.zeros(len(phases)), *(aim.shifts for aim in record.aims)])
    return Settings(
        planned=len(rows),
        probes=np.tile(probes, (copies, 1)),
        thetas=(thetas + shifts[:, fringes]).reshape(-1, thetas.shape[1]),
        shifts=shifts[:, fringes].reshape(-1, thetas.shape[1]),
        fringe=np.tile(first, copies),
        sign=np.tile([row.sign for row in rows], copies),
        **{name: column(name) for name in ("vertex", "time", "source", "check")},  # type: ignore[arg-type]
    )

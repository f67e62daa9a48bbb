"""The contrast that a GHZ group keeps, as one function of its sensors and its k."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.checks import real_array, sensor_rows

Partition = Sequence[Sequence[int]]


@dataclass(frozen=True, eq=False, init=False)
class ContrastModel:
    """What a group of m sensors keeps of its contrast C. Natural units; the default is C = 1.

        log C = by_size[m - 1] + Σ_j (by_sensor[j] - dephasing[j] k_j²) - ½ Σ_l (2 rms[l] X_l·k)²

    Here j runs over the group's sensors, and X_l is row l of `leaking`. A shot gives C² of the
    ideal information, so a readout or a herald that keeps the share η of it counts as ½ log η.

    Attributes:
        sensors: their number, n.
        by_size: (up to n,) log contrasts, at most 0, up to the largest group that is allowed.
        by_sensor: (n,) log contrasts, at most 0. One number stands for all, here and below.
        dephasing: (n,) at least 0; (T / T₂*)² for a Gaussian decay.
        leaking: (p, n) the profile of each noise source that need not be cancelled.
        rms: (p,) its Gaussian amplitude, which holds still during a shot.
    """

    sensors: int
    by_size: Floats
    by_sensor: Floats
    dephasing: Floats
    leaking: Floats
    rms: Floats

    def __init__(
        self,
        sensors: int,
        *,
        by_size: ArrayLike | None = None,
        by_sensor: ArrayLike | None = None,
        dephasing: ArrayLike | None = None,
        leaking: ArrayLike | None = None,
        rms: ArrayLike | None = None,
    ) -> None:
        sensors = at_least_one(sensors, "sensors")
        sizes = np.zeros(sensors) if by_size is None else real_array(by_size, "by_size")
        if sizes.ndim != 1 or not len(sizes):
            raise InputError("by_size must be a list, with one log contrast for each size from 1")
        rows = real_array([] if leaking is None else leaking, "leaking")
        rows = sensor_rows(rows, "leaking", sensors) if rows.size else np.zeros((0, sensors))
        if len(rows) and rms is None:
            raise InputError("leaking sources need an rms; give one for each, which may be 0")
        fields = {
            "sensors": sensors,
            "by_size": one_each(sizes, len(sizes), "by_size", "size", sign=-1)[:sensors],
            "by_sensor": one_each(by_sensor, sensors, "by_sensor", "sensor", sign=-1),
            "dephasing": one_each(dephasing, sensors, "dephasing", "sensor"),
            "leaking": rows,
            "rms": one_each(rms, len(rows), "rms", "leaking source"),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def log_contrast(self, k: ArrayLike, groups: Partition | None = None) -> Floats:
        """(G,) for each of the `groups` that play k (n,); by default all sensors form one."""
        k, inside = self._checked(k, groups)
        sizes = inside.sum(axis=1).astype(int)
        self.require_size(sizes.max())
        own = inside @ (self.by_sensor - self.dephasing * k**2)
        leaked = ((self.leaks(k, groups) * self.rms) ** 2).sum(axis=1) / 2
        return np.asarray(self.by_size[sizes - 1] + own - leaked)

    def leaks(self, k: ArrayLike, groups: Partition | None = None) -> Floats:
        """(G, p) each group's phase, in rad, for a unit amplitude of each leaking source."""
        k, inside = self._checked(k, groups)
        return 2 * (inside * k) @ self.leaking.T

    def phase_covariance(self, k: ArrayLike, groups: Partition | None = None) -> Floats:
        """(G, G) of the phases that one shot measures on the steep parts of its fringes, in rad².

        The diagonal is 1 / C². Two groups whose leaked phases have the covariance σ have parities
        with the covariance C C' sinh σ, which is the Gaussian mean of C₀ C₀' sin ψ sin ψ'.
        """
        phases = self.leaks(k, groups) * self.rms
        covariance: Floats = np.sinh(phases @ phases.T)
        np.fill_diagonal(covariance, np.exp(-2 * self.log_contrast(k, groups)))
        return covariance

    def require_size(self, size: int) -> None:
        """Refuse a group size that `by_size` does not reach."""
        if size > len(self.by_size):
            raise InputError(
                f"by_size ends at groups of {len(self.by_size)}, but there can be one of {size}; "
                "lengthen it, or allow only smaller groups"
            )

    def _checked(self, k: ArrayLike, groups: Partition | None) -> tuple[Floats, Floats]:
        """k (n,), and (G, n) ones where a sensor is in a group."""
        k = real_array(k, "k")
        if k.shape != (self.sensors,):
            raise InputError(f"k has shape {k.shape}; give one entry for each of {self.sensors}")
        lists = checked_partition([range(len(k))] if groups is None else groups, len(k))
        inside = np.zeros((len(lists), len(k)))
        for row, group in zip(inside, lists, strict=True):
            row[group] = 1
        return k, inside


def checked_partition(groups: Partition, sensors: int) -> list[list[int]]:
    """The groups as sorted lists, if each has sensors that exist and are in no other."""
    try:
        lists = [list(group) for group in groups]
    except TypeError:
        lists = []
    if isinstance(groups, str) or not lists or not all(lists):
        raise InputError(
            f"groups is {groups!r}; give lists of sensors, none of them empty, as in "
            '[[0, 3], [1, 2]], or "auto" to let the planner choose'
        )
    seen = set()
    for sensor in (sensor for group in lists for sensor in group):
        if not _is_whole(sensor) or not 0 <= sensor < sensors:
            raise InputError(
                f"groups name the sensor {sensor!r}; sensors are numbered from 0 to {sensors - 1}"
            )
        if sensor in seen:
            raise InputError(f"sensor {sensor} is in the groups twice; it can join only one")
        seen.add(sensor)
    return [sorted(map(int, group)) for group in lists]


def at_least_one(value: int, what: str) -> int:
    """`value`, if it is a whole number of at least one."""
    if not _is_whole(value) or value < 1:
        raise InputError(f"{what} is {value!r}; give a whole number of at least 1")
    return int(value)


def one_each(value: ArrayLike | None, count: int, what: str, each: str, sign: int = 1) -> Floats:
    """(count,) numbers that are zero or of the given sign, from a list, one number or None."""
    array = real_array(0 if value is None else value, what)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{what} has shape {array.shape}; give one number, or one for each {each} ({count})"
        )
    if (sign * array < 0).any():
        rule = "it cannot be negative" if sign > 0 else "a log contrast cannot be positive"
        raise InputError(f"{what} reaches {sign * (sign * array).min():.6g}; {rule}")
    return np.broadcast_to(array, count).copy()


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)

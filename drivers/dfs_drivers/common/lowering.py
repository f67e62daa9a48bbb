"""From qupulse programs to what a sequencer holds: short waveforms, held levels and play lists."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import lcm
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dfs_drivers.common.traces import render
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.errors import InputError

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

MAX_SAMPLES = 2**25  # bounds the host's memory, which runs out before any instrument's does


class Runs(NamedTuple):
    """Channels hold levels[i] (runs, channels) from sample edges[i] to sample edges[i + 1]."""

    edges: Ints
    levels: Floats

    def sample(self, start: int, stop: int) -> Floats:
        """The levels (samples, channels) from sample `start` up to sample `stop`."""
        return np.repeat(self.levels, np.diff(self.edges.clip(start, stop)), axis=0)

    def select(self, columns: Sequence[int]) -> "Runs":
        """The runs of these channels alone, joined where none of them changes."""
        levels = self.levels[:, list(columns)]
        starts = np.append(0, np.flatnonzero(np.diff(levels, axis=0).any(axis=1)) + 1)
        return Runs(np.append(self.edges[starts], self.edges[-1]), levels[starts])


class Step(NamedTuple):
    """Play waveform number `wave`, `repeats` times; or with no `wave`, hold for `samples`."""

    wave: int | None
    repeats: int = 1
    samples: int = 0
    zero: bool = False


@dataclass(frozen=True)
class Limits:
    """A sequencer's rules, in samples; `rate` is in samples per ns.

    `longest` is the most repeats of a step. If the sequencer `holds` its last sample, it does so
    for `longest` samples at most, and needs no repeats.
    """

    rate: Fraction
    minimum: int
    granule: int
    longest: int
    holds: bool = False

    @property
    def grid(self) -> int:
        """The shortest time, in whole ns, that is a whole number of samples."""
        return self.rate.denominator

    @property
    def frame(self) -> int:
        """The shortest time, in whole ns, that is a whole number of granules."""
        return int(lcm(self.granule, self.rate.numerator) / self.rate)


@dataclass(frozen=True)
class Lowered:
    """Distinct waveforms (samples, channels), and each program's steps."""

    waves: list[Floats]
    programs: list[tuple[Step, ...]]


def to_runs(program: "Loop", channels: Sequence[str], rate: Fraction) -> Runs:
    """One shot's levels, which are refused if they would clip."""
    traces = render(program, channels, float(rate)).values()
    own_edges = [np.rint(trace.edges * float(rate)).astype(np.int64) for trace in traces]
    edges = np.unique(np.concatenate(own_edges))
    levels = np.empty((len(edges) - 1, len(channels)), np.float32)
    for column, (trace, own) in enumerate(zip(traces, own_edges, strict=True)):
        if not (peak := np.abs(trace.values).max()) <= 1 + 1e-9:
            raise InputError(
                f"channel {channels[column]} reaches {peak:g} and would clip; keep its levels "
                "between -1 and 1"
            )
        levels[:, column] = trace.values[np.searchsorted(own, edges[:-1], side="right") - 1]
    return Runs(edges, levels)


def lower(shots: Sequence[Runs], limits: Limits) -> Lowered:
    """Cut shots into steps. Only the samples around a change of level are ever stored."""
    waves: list[Floats] = []
    known: dict[bytes, int] = {}
    stored = 0

    def wave(runs: Runs, start: int, stop: int) -> int:
        nonlocal stored
        if stop - start <= MAX_SAMPLES:
            samples = runs.sample(start, stop) + np.float32(0)  # -0.0 becomes 0.0
            if (index := known.setdefault(samples.tobytes(), len(waves))) < len(waves):
                return index
            waves.append(samples)
        if (stored := stored + stop - start) > MAX_SAMPLES:
            raise InputError(
                f"the pulses need over {MAX_SAMPLES} samples of waveform memory; lower "
                "sample_rate, or use shorter or square pulses"
            )
        return len(waves) - 1

    programs = []
    for runs in shots:
        steps: list[Step] = []
        at = 0
        for start, stop, zero in _plateaus(runs, limits):
            if start > at:
                steps.append(Step(wave(runs, at, start)))
            if limits.holds:
                # Equal parts, so that the last one is not below the minimum.
                parts = -(-(stop - start) // limits.longest)
                cuts = np.linspace(0, (stop - start) // limits.granule, parts + 1).astype(int)
                steps += [Step(None, 1, int(n) * limits.granule, zero) for n in np.diff(cuts)]
            else:
                flat = wave(runs, start, start + limits.minimum)
                full, rest = divmod((stop - start) // limits.minimum, limits.longest)
                steps += [Step(flat, n) for n in [limits.longest] * full + [rest] if n]
            at = stop
        if at < runs.edges[-1]:
            steps.append(Step(wave(runs, at, int(runs.edges[-1]))))
        programs.append(tuple(steps))
    return Lowered(waves, programs)


def _plateaus(runs: Runs, limits: Limits) -> list[tuple[int, int, bool]]:
    """The stretches that need no samples of their own, leaving legal waveforms between them."""
    total, minimum, granule = int(runs.edges[-1]), limits.minimum, limits.granule
    if total < minimum or total % granule:
        raise InputError(
            f"a shot has {total} samples, and the instrument needs at least {minimum}, in steps "
            f"of {granule}; lengthen the shot or raise sample_rate"
        )
    unit = granule if limits.holds else minimum
    # Short holds save nothing, and come faster than a sequencer can issue them.
    shortest = 4 * minimum if limits.holds else minimum
    found, at = [], 0
    for run in np.flatnonzero(np.diff(runs.edges) >= shortest):
        zero = not runs.levels[run].any()
        first = int(runs.edges[run]) + (limits.holds and not zero)  # play the level, then hold it
        start = -(-first // granule) * granule
        if start > at:
            start = max(start, at + minimum)
        stop = start + (int(runs.edges[run + 1]) - start) // unit * unit
        while 0 < total - stop < minimum:
            stop -= unit
        if stop - start >= shortest:
            found.append((start, stop, zero))
            at = stop
    return found


def gather(sizes: Ints, order: Ints) -> Ints:
    """Indices that pick whole pieces, in this order, from pieces of these sizes laid end to end."""
    picked = sizes[order]
    shifts = (np.cumsum(sizes) - sizes)[order] - (np.cumsum(picked) - picked)
    return np.asarray(np.repeat(shifts, picked) + np.arange(picked.sum()))

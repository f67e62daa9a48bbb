"""What one shot's waveforms do to the qubits, by the lab's own calibration. Times are in ns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated.waveforms import groups
from dfs_drivers.simulated.waveforms.drives import Track, track
from dfs_drivers.simulated.waveforms.groups import Group
from dfs_drivers.simulated.waveforms.lines import UNPLUGGED, Lines, area, high_spans, product
from dfs_drivers.simulated.world import NS
from dfs_pulses.arrays import Floats
from dfs_pulses.config.platform import Platform, line_of

_STRAY_LIGHT = 1.0  # ns of full light that the qubits survive: one sample, for rounded edges
_LEAST_PUMPING = 0.5  # of pump_time, to leave the qubits in |0…0⟩
_DELAY_DIGITS = 6  # drops the rounding error of a delay's conversion to ns


@dataclass(frozen=True)
class Shot:
    """One program as it arrives at the qubits, after each line's delay.

    Attributes:
        tracks: each qubit's pulses.
        groups: in the order of their heralds. A qubit in none is on its own.
        edges: the times at which a pulse or a gate starts or ends, in order.
        exposure: the share of a full detection for which the light and the counter are both on.
        coherent: whether the qubits were pumped before their first pulse, and saw no light until
            after their last.
        sync: when `sync` first rises, if it does.
        source: (count, 2) when `source` rises and falls.
    """

    tracks: tuple[Track, ...]
    groups: tuple[Group, ...]
    edges: Floats
    exposure: float
    coherent: bool
    sync: float | None
    source: Floats
    duration: float


class Decoder:
    """Turns waveforms into shots. What several shots have in common is decoded once."""

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._delays = {
            channel: round(platform.delays.get(line_of(channel), 0.0) * NS, _DELAY_DIGITS)
            for channel in platform.channels
        }
        self._beams = groups.beam_channels(platform)
        self._tracks: dict[bytes, Track] = {}
        self._selected: dict[bytes, tuple[Group, ...]] = {}

    def decode(self, traces: Mapping[str, Trace]) -> Shot:
        """The shot that these waveforms play, by channel."""
        platform, lines = self._platform, Lines(traces, self._delays)
        tracks = tuple(self._track(lines, qubit) for qubit in range(platform.qubits))
        found = self._groups(lines, tracks)
        gates = [[group.start, group.end] for group in found if group.end > group.start]
        edges = np.unique(np.concatenate([np.reshape(gates, (-1, 2)), *(t.spans for t in tracks)]))
        first, last = edges.min(initial=np.inf), edges.max(initial=-np.inf)
        pump, light = map(lines.arriving, (platform.pump_channel, platform.detect_channel))
        pumped = area(pump, end=first) >= _LEAST_PUMPING * platform.pump_time * NS
        stray = max(area(beam, first, last) for beam in (pump, light, lines.arriving("cool")))
        syncs = high_spans(lines.arriving("sync"))
        return Shot(
            tracks,
            found,
            edges,
            exposure=area(product(light, lines.arriving("count"))) / (platform.detection_time * NS),
            coherent=pumped and stray < _STRAY_LIGHT,
            sync=float(syncs[0, 0]) if len(syncs) else None,
            source=high_spans(lines.arriving("source")),
            duration=max((float(trace.edges[-1]) for trace in traces.values()), default=0.0),
        )

    def _track(self, lines: Lines, qubit: int) -> Track:
        key = lines.digest(*self._platform.drive_channels(qubit), *self._beams[qubit])
        if key not in self._tracks:
            beams = [lines.arriving(channel) for channel in self._beams[qubit]]
            beam = reduce(product, beams) if beams else UNPLUGGED
            self._tracks[key] = track(lines, beam, self._platform, qubit)
        return self._tracks[key]

    def _groups(self, lines: Lines, tracks: tuple[Track, ...]) -> tuple[Group, ...]:
        platform = self._platform
        if platform.groups != "auto":
            return tuple(
                groups.fixed_group(qubits, lines.arriving(f"entangle{number}"), platform)
                for number, qubits in groups.cabled_groups(platform).items()
            )
        if platform.preparation == "dipolar":
            return groups.dipolar_groups(tracks)
        key = lines.digest("entangle", *(f"select{qubit}" for qubit in range(platform.qubits)))
        if key not in self._selected:
            self._selected[key] = groups.selected_groups(lines, platform)
        return self._selected[key]

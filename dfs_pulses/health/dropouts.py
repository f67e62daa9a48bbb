"""Detectors that gave the same answer for a while: dark or lost qubits, and heralds that fail."""

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.health.record import Finding, Record
from dfs_pulses.health.spans import Spans, exclude_command

_STUCK = 0.03  # of its usual chance, which is left to the other answer of a stuck detector
_EVIDENCE = 14.0  # as a log-likelihood ratio, for one false alarm in 10,000 over all spans
_MOST_NAMED = 8
_MEMORIES = 10  # after so many of its memories, a filter has forgotten a fault
_EXPLAINS = "drift", "lost contrast", "inverted fringe", "blinking", "poor fit", "lost fringe"


def test_detectors(record: Record) -> list[Finding] | None:
    """In a GHZ state each detector answers at random, whatever the fields do."""
    experiment, spans = record.experiment, Spans(record)
    platform, (count, total) = experiment.config.platform, record.answers
    if not (tested := np.flatnonzero(experiment.answers_at_random)).size:
        return None
    of_minus, dark = _expected(record)
    stuck: dict[range, list[tuple[int, int]]] = {}
    for index in tested.tolist():
        for answer in (-1,) if platform.measurements[index] in platform.heralds else (-1, 1):
            usual = max(0.5, of_minus[index] if answer < 0 else 1 - of_minus[index])
            same = (count[:, index] + answer * total[:, index]) / 2
            other = count[:, index] - same
            evidence = same * np.log((1 - _STUCK * (1 - usual)) / usual) + other * np.log(_STUCK)
            if evidence[evidence > 0].sum() < _EVIDENCE:
                continue
            if (by_span := spans.sums(evidence)).max() > _EVIDENCE + np.log(len(tested)):
                _join(stuck, spans.shots(by_span), (index, answer))
    return [_finding(record, shots, found, dark) for shots, found in stuck.items()]


def _expected(record: Record) -> tuple[Floats, Floats]:
    """(measurements,) the chance of the answer -1, and the answer that no light gives."""
    platform, readout = record.experiment.config.platform, record.experiment.readout
    firsts = [group[0] for group in platform.detector_groups]
    dark = np.where(np.greater(platform.counts_0, platform.counts_1), -1, 1)[firsts]
    present = np.array(platform.presence or np.ones(platform.qubits))[firsts]
    of_minus = present * readout.share_of_ones + (1 - present) * (dark < 0)
    heralds = np.ones(len(platform.heralds))
    return np.append(of_minus, heralds - platform.herald_rate), np.append(dark, -heralds)


def _join(stuck: dict[range, list[tuple[int, int]]], shots: range, new: tuple[int, int]) -> None:
    """Detectors that were stuck in overlapping shots make one finding."""
    found = [new]
    for other in [x for x in stuck if x.start < shots.stop and shots.start < x.stop]:
        found = stuck.pop(other) + found
        shots = range(min(shots.start, other.start), max(shots.stop, other.stop))
    stuck[shots] = found


def _finding(record: Record, shots: range, found: list[tuple[int, int]], dark: Floats) -> Finding:
    platform = record.experiment.config.platform
    names = [platform.measurements[index] for index, _ in found]
    listed = ", ".join(names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
    if set(names) <= set(platform.heralds):
        what, check = f"{listed} always failed", "the link and its detector"
    elif any(answer != dark[index] for index, answer in found):
        what, check = f"{listed} gave nearly the same answer", "the detector and its threshold"
    elif len(names) > 1:
        what, check = f"{listed} were dark or lost", "the qubits and their light"
    else:
        what, check = f"{listed} was dark", "that qubit, its light and its detector"
    text = f"From about shot {shots[0]} to {shots[-1]}, {what}. Check {check}"
    if _is_forgotten(record, shots):
        return Finding(
            "past dropout",
            f"{text}. The present values no longer rest on those shots, but distrust the estimates "
            f"logged then, or leave them out with {exclude_command(record, shots, what)}.",
            shots,
            ("lost contrast", "lost fringe", "blinking"),
        )
    if len(shots) < record.edges[-1]:
        text += f", and leave those shots out with {exclude_command(record, shots, what)}"
    return Finding("dead detector", f"{text}.", shots, _EXPLAINS)


def _is_forgotten(record: Record, shots: range) -> bool:
    """A steady signal's memory is infinite."""
    memory = record.experiment.motion.memory(np.diag(record.conclusion.covariance)).max()
    since = (record.edges[-1] - shots.stop) * record.experiment.shot_duration
    return bool(since > _MEMORIES * memory)

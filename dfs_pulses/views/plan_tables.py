"""The tables in which a plan shows itself. docs/first-campaign.md explains each line."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from dfs_pulses.config import Config
from dfs_pulses.display import Table, duration
from dfs_pulses.forecast.budget import cure
from dfs_pulses.forecast.outlook import Outlook
from dfs_pulses.sequencing.contrast import gate_warnings

_PER_LINE = 8  # entries of a long list in one line of its cell
_CELL_WIDTH = 72  # characters of a sentence in one line
_MOST_SPELLED_OUT = 32  # in a longer list, equal neighbours are counted instead
_MOST_GROUPED = 32  # sensors; the groups of a larger array are summed up in a line for each vertex


def plan_tables(plan: dict[str, Any], outlook: Outlook) -> list[Table]:
    """From what `Plan.to_dict` gives."""
    tables = [
        *_runs_and_timing(plan, outlook.experiment.config),
        Table("Noise that leaks", ["source", "rms phase", "information kept"], [*_leaks(plan)]),
        Table("Predicted errors", *_errors(plan)),
        budget_table(plan["budget"], plan["unit"]),
        Table(
            "When more shots stop helping",
            ["signal", "after", "to go further, improve"],
            [*_floors(plan, outlook)],
        ),
        Table("Outlook", (), [*_outlook(plan, outlook)]),
    ]
    return [table for table in tables if table.rows]


def budget_table(budget: dict[str, dict[str, float]], units: dict[str, str]) -> Table:
    """A row for each cause that adds anything."""
    rows = [
        [cause, *(_amount(errors[name], unit) for name, unit in units.items())]
        for cause, errors in budget.items()
        if any(error > 0 for error in errors.values())
    ]
    return Table("Systematic error by cause", ["cause", *units], rows)


def _amount(value: float, unit: str) -> str:
    return f"{value:.3g} {unit}".rstrip() if math.isfinite(value) else "not fixed alone"


def _wrapped(
    before: list[str], items: Sequence[str], after: Sequence[str] = (), per_line: int = _PER_LINE
) -> Iterator[list[str]]:
    """A row with a list in one cell, which goes on in further rows until it is complete."""
    if len(items) > _MOST_SPELLED_OUT:
        counted = ((item, len(list(run))) for item, run in itertools.groupby(items))
        items = [item + f"×{count}" * (count > 1) for item, count in counted]
    yield [*before, " ".join(items[:per_line]), *after]
    for start in range(per_line, len(items), per_line):
        yield [*[""] * len(before), " ".join(items[start : start + per_line]), *[""] * len(after)]


def _runs_and_timing(plan: dict[str, Any], config: Config) -> tuple[Table, Table]:
    """Each sensor's k and flip are shown, unless many sensors form groups."""
    start, end = ["vertex", "rate"], ["contrast", "leakage N k"]
    timing = Table(
        "Timing", ["vertex", "T", "rungs", "cycles", "first flips / T"], [*_timing(plan)]
    )
    if not config.platform.groups:
        return Table("Runs", [*start, "k", *end], [*_runs(plan)]), timing
    if config.qubits <= _MOST_GROUPED:
        return Table("Runs", [*start, "sensor(k), by group", *end], [*_groups(plan)]), timing
    title, header = "Runs (`plan --json` lists the groups)", ["groups", "of sensors", "sit out"]
    return (
        Table(title, [*start, *header, *end], [*_summed_up(plan)]),
        Table("Timing", timing.header[:-1], [row[:-1] for row in timing.rows if row[0]]),
    )


def _by_vertex(plan: dict[str, Any]) -> Iterator[tuple[list[str], list[tuple[Any, ...]]]]:
    """Each vertex's number and rate, and its groups' sensors, contrasts and largest leakages."""
    figures = zip(plan["contrast"], (max(x, default=0) for x in plan["leakage"]), strict=True)
    for index, groups in enumerate(plan["groups"]):
        yield [str(index), f"{plan['rates'][index]:.4f}"], [(x, *next(figures)) for x in groups]


def _groups(plan: dict[str, Any]) -> Iterator[list[str]]:
    for k, (start, groups) in zip(plan["vertices"], _by_vertex(plan), strict=True):
        for number, (sensors, contrast, leakage) in enumerate(groups):
            yield from _wrapped(
                ["", ""] if number else start,
                [f"{sensor}({k[sensor] + 0:+.3f})" for sensor in sensors],
                [f"{contrast:.3g}", f"{leakage:.1e}"],
                _PER_LINE // 2,
            )


def _summed_up(plan: dict[str, Any]) -> Iterator[list[str]]:
    for k, (start, groups) in zip(plan["vertices"], _by_vertex(plan), strict=True):
        sensors, contrasts, leakages = zip(*groups, strict=True)
        sizes = [len(group) for group in sensors]
        counts = [str(len(sizes)), _range(sizes, "d"), str(len(k) - sum(sizes))]
        yield [*start, *counts, _range(contrasts, ".3g"), f"{max(leakages):.1e}"]


def _range(values: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(value, form) for value in (min(values), max(values))))


def _leaks(plan: dict[str, Any]) -> Iterator[list[str]]:
    for name, leak in plan["leaks"].items():
        yield [name, f"{leak['phase']:.2g} rad", f"{leak['information_kept']:.3g}"]


def _runs(plan: dict[str, Any]) -> Iterator[list[str]]:
    for index, vertex in enumerate(plan["vertices"]):
        yield from _wrapped(
            [str(index), f"{plan['rates'][index]:.4f}"],
            [f"{k + 0:+.3f}" for k in vertex],
            [f"{plan['contrast'][index]:.3g}", f"{max(plan['leakage'][index], default=0):.1e}"],
        )


def _timing(plan: dict[str, Any]) -> Iterator[list[str]]:
    for index, times in enumerate(plan["sensing_times"]):
        rungs = f"{len(times)}, down to {duration(times[0])}" if len(times) > 1 else "1"
        yield from _wrapped(
            [str(index), duration(times[-1]), rungs, str(plan["cycles"][index])],
            [f"{x[0] / times[-1] + 1e-12:.4f}" if x else "none" for x in plan["flip_times"][index]],
        )


def _errors(plan: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    columns = {"per shot": ("error_per_shot", ""), "per √Hz": ("error_per_root_hz", "/√Hz")}
    if plan["tracking_error"]:
        columns["when tracked"] = "tracking_error", ""
    if any(error > 0 for error in plan["systematic"].values()):
        columns["systematic"] = "systematic", ""
    rows = [
        [name]
        + [
            _amount(plan[key][name], unit + per) if name in plan[key] else "steady"
            for key, per in columns.values()
        ]
        for name, unit in plan["unit"].items()
    ]
    return ["signal", *columns], rows


def _floors(plan: dict[str, Any], outlook: Outlook) -> Iterator[list[str]]:
    for index, name in enumerate(plan["signals"]):
        if math.isfinite(seconds := plan["useful_time"][name]):
            yield [name, duration(seconds), cure(outlook.budget.largest_cause(index))]


def _outlook(plan: dict[str, Any], outlook: Outlook) -> Iterator[list[str]]:
    experiment, configured, unit = outlook.experiment, outlook.configured, _merit_unit(plan)
    merit = f"{configured.merit:.6g}{unit}"
    if experiment.calibration:
        merit = f"{plan['merit']:.6g}{unit} as calibrated, {merit} as configured"
    floor = min(experiment.record.lower_bound, configured.merit)
    best = plan["best_time"]
    yield ["merit per shot", merit]
    yield ["proven floor", f"{floor:.6g}{unit}, for {_allowed_states(experiment.config)} at this T"]
    if any(noise.mean_std is None for noise in experiment.config.noises):
        which = "the noise without a mean_std" if plan["leaks"] else "all noise"
        yield ["", f"that cancel {which} exactly"]
    yield ["one shot", duration(plan["shot_duration"])]
    yield ["readout keeps", f"{_range(plan['readout_efficiencies'], '.3g')} of the information"]
    if plan["checks"]:
        yield ["checks", f"{len(plan['checks'])}, in {experiment.check_share:.0%} of the shots"]
    if experiment.config.chop:
        yield ["source", "off in half of the shots, which doubles the errors"]
    for caveat in () if experiment.config.instruments else gate_warnings(experiment.sequencer):
        lines = textwrap.wrap(caveat, _CELL_WIDTH)
        yield from (["" if n else "in a real trap", line] for n, line in enumerate(lines))
    yield [
        "best sensing time" + " if steady" * experiment.tracking,
        duration(best) if best else "the longest: no dephasing is stated",
    ]
    yield ["unentangled sensing", _gain(plan["gain"]["unentangled"], plan["unentangled_is_bound"])]
    yield ["one signal at a time", _gain(plan["gain"]["one_at_a_time"], is_bound=False)]


def _allowed_states(config: Config) -> str:
    """The strategies that the floor covers."""
    platform = config.platform
    kind = "product states" if platform.preparation == "product" else "GHZ states"
    if not platform.groups:
        return f"single {kind} of all sensors"
    if platform.groups != "auto":
        return f"{kind} of the listed groups"
    size = f" of up to {platform.largest_group}" * bool(platform.largest_group)
    groups = "runs of neighbours" if platform.preparation == "dipolar" else "groups"
    return f"{kind} of any {groups}{size}"


def _merit_unit(plan: dict[str, Any]) -> str:
    units = dict.fromkeys(unit for unit in plan["unit"].values() if unit)
    squares = [f"{unit}²" if unit.isalpha() else f"({unit})²" for unit in units]
    if len(squares) > 1:
        return f" (a weighted sum of {' and '.join(squares)})"
    return "".join(f" {square}" for square in squares)


def _gain(ratio: float, is_bound: bool) -> str:
    if math.isinf(ratio):
        return "cannot measure these signals"
    if is_bound:
        if ratio < 1:
            return f"may be the better way, up to {1 / ratio:.3g} times as fast (a bound)"
        return f"takes at least {ratio:.3g} times as long (a bound that favours it)"
    if abs(ratio - 1) < 0.005:
        return "takes as long"
    return f"takes {ratio:.3g} times as long" + ", so it is the better way" * (ratio < 1)

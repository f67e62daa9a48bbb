"""The figures of a plan, a campaign or a study, and the report that holds them."""

import json
import time
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment
from matplotlib.figure import Figure

from dfs_pulses.campaign.analysis import analyze
from dfs_pulses.display import Table, printable
from dfs_pulses.errors import InputError
from dfs_pulses.results import array_plots, data_plots, monitor_plots, plan_plots, time_plots
from dfs_pulses.results.canvas import Figures, address, shown_signals
from dfs_pulses.results.history import History
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.database import being_written
from dfs_pulses.storage.files import PathLike, replacing
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.result import Result
from dfs_pulses.views.study import Study

_TITLES = {
    "detectors": "Detectors against lab time",
    "contrast": "Contrast against lab time",
    "measured": "Measured field over the array",
    "course": "Signals against lab time",
    "allan": "Allan deviation",
    "budget": "Error budget",
    "estimates": "Estimates against shots",
    "errors": "Error against the bound",
    "fringes": "Fringes",
    "fields": "Array and fields",
    "groups": "Groups on the array",
    "dfs": "Decoherence-free subspace",
    "schedule": "Schedule",
}
_WATCH_SECONDS = 5  # between two pages of a watched campaign, at least
_WATCH_REST = 3  # times as long as a page took, so that watching leaves the computer to the run


def figures(source: Plan | Result | Study | PathLike) -> dict[str, Figure]:
    """Matplotlib figures by name. `source` is a plan, a study, a result or a campaign file.

    A plan has fields, dfs and schedule, and groups if its config has them; a study has study. A
    campaign has those of its plan, and as far as its data allow also detectors, contrast, fringes,
    measured, course, allan, budget, estimates and errors. docs/report.md explains them.
    """
    if isinstance(source, Study):
        return Figures(study=data_plots.study_figure(source))
    if isinstance(source, Plan):
        made = Figures(fields=array_plots.fields_figure(source))
        if source.experiment.record.groups:
            made["groups"] = array_plots.groups_figure(source)
        made.update(dfs=plan_plots.dfs_figure(source), schedule=plan_plots.schedule_figure(source))
        return made
    result = source if isinstance(source, Result) else analyze(source)
    with reading(result.file) as campaign:
        return _campaign_figures(result, campaign)


def _campaign_figures(result: Result, campaign: CampaignFile) -> Figures:
    if not result.shots:
        return Figures(figures(result.plan))
    history = History.of(result, campaign)
    made: dict[str, Figure | None] = {
        "detectors": monitor_plots.detectors_figure(result, history),
        "contrast": monitor_plots.contrast_figure(result, history),
    }
    if history.parities.has_angles:
        made["fringes"] = data_plots.fringes_figure(result, history.parities)
    made["measured"] = array_plots.measured_figure(result, history.by_time)
    if shown_signals(result.plan):
        made["course"] = time_plots.course_figure(result, history)
        made["allan"] = time_plots.allan_figure(result, history.series)
        if any(error > 0 for error in result.systematic.values()):
            made["budget"] = data_plots.budget_figure(result)
        made["estimates"] = data_plots.estimates_figure(result, history.by_shots)
        made["errors"] = data_plots.errors_figure(result, history.by_shots)
    drawn = {name: figure for name, figure in made.items() if figure is not None}
    return Figures(drawn | figures(result.plan))


def report(file: PathLike, out: PathLike | None = None, *, watch: bool = False) -> Path:
    """Write one HTML page about a campaign, which needs no other file, and return its path.

    Args:
        file: the campaign file.
        out: the page; by default the file's name, ending in .html.
        watch: write the page anew every few seconds, for as long as a run writes to the file. A
            browser that shows the page reloads it by itself.
    """
    path = Path(out) if out is not None else Path(file).with_suffix(".html")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name must end in .html")
    while True:
        began, live = time.monotonic(), watch and being_written(Path(file))
        result = analyze(file)
        with reading(result.file) as campaign:
            page = _page(result, campaign, reload_after=_WATCH_SECONDS * live)
        try:
            with replacing(path, b": campaign report</title>") as scratch:
                scratch.write_text(page, encoding="utf-8")
        except PermissionError:  # on Windows, while the browser reads the page
            if not live:
                raise
        if not live:
            return path
        next_page = time.monotonic() + max(_WATCH_SECONDS, _WATCH_REST * (time.monotonic() - began))
        while time.monotonic() < next_page and being_written(Path(file)):
            time.sleep(0.5)


def _page(result: Result, campaign: CampaignFile, reload_after: int) -> str:
    template = (files(__package__) / "report.html").read_text("utf-8")
    config = result.plan.config.model_dump(mode="json")
    page = (
        Environment(autoescape=True)
        .from_string(template)
        .render(
            result=result,
            estimates=[table for table in result.tables() if table.rows],
            tests=_tests(result),
            plan=result.plan.tables(),
            images={
                name: address(figure)
                for name, figure in _campaign_figures(result, campaign).items()
            },
            titles=_TITLES,
            provenance=_provenance(result, campaign),
            config=json.dumps(config, indent=1, ensure_ascii=False),
            reload_after=reload_after,
        )
    )
    return printable(page)


def _tests(result: Result) -> Table:
    """Those that applied to this campaign, each with what it found."""
    assessment, rows = result.assessment, []
    for name, findings in assessment.tested.items():
        outcomes = [
            finding.kind
            + (f", shots {finding.shots[0]} to {finding.shots[-1]}" if finding.shots else "")
            + " (explained by another warning)" * (finding not in assessment.findings)
            for finding in findings
        ]
        rows.append([name, "; ".join(dict.fromkeys(outcomes)) or "passed"])
    return Table("Tests that ran", ["test", "outcome"], rows)


def _provenance(result: Result, campaign: CampaignFile) -> list[Table]:
    def listed(items: dict[str, str]) -> str:
        return "; ".join(f"{name}: {value}" for name, value in items.items())

    starts, incidents = campaign.events("start"), campaign.events("incident")
    calibration = result.plan.experiment.calibration
    facts = [
        ["created", campaign.meta["created"]],
        ["format version", str(campaign.version)],
        ["seed", str(result.seed)],
        ["platform", result.plan.config.platform.preset],
        ["calibration", f"{calibration.date:%Y-%m-%d %H:%M %Z}" if calibration else "none"],
    ]
    runs = [
        [e["time"], str(e["first_shot"]), listed(e["instruments"]), listed(e["software"])]
        for e in starts
    ]
    aside = [[e["time"], str(e["first_shot"]), e["reason"]] for e in incidents[-100:]]
    tables = [
        Table("Campaign", (), facts),
        Table("Starts", ["time", "from shot", "instruments", "software"], runs),
        Table("Blocks set aside (the last 100)", ["time", "from shot", "reason"], aside),
    ]
    return [table for table in tables if table.rows]

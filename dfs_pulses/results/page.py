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
from dfs_pulses.results import data_plots, plan_plots, time_plots
from dfs_pulses.results.canvas import Figures, address, shown_signals
from dfs_pulses.results.history import History
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.database import being_written
from dfs_pulses.storage.files import PathLike, replacing
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.result import Result
from dfs_pulses.views.study import Study

_TITLES = {
    "course": "Signals against lab time",
    "allan": "Allan deviation",
    "budget": "Error budget",
    "estimates": "Estimates against shots",
    "errors": "Error against the bound",
    "fringes": "Fringes",
    "fields": "Array and fields",
    "dfs": "Decoherence-free subspace",
    "schedule": "Schedule",
}
_WATCH_SECONDS = 5  # between two pages of a watched campaign, at least
_WATCH_REST = 3  # times as long as a page took, so that watching leaves the computer to the run


def figures(source: Plan | Result | Study | PathLike) -> dict[str, Figure]:
    """Matplotlib figures by name. `source` is a plan, a study, a result or a campaign file.

    A plan has fields, dfs and schedule; a study has study. A campaign has those of its plan, and
    course, allan, budget, estimates, errors and fringes as far as its data allow.
    """
    if isinstance(source, Study):
        return Figures(study=data_plots.study_figure(source))
    if isinstance(source, Plan):
        return Figures(
            fields=plan_plots.fields_figure(source),
            dfs=plan_plots.dfs_figure(source),
            schedule=plan_plots.schedule_figure(source),
        )
    result = source if isinstance(source, Result) else analyze(source)
    with reading(result.file) as campaign:
        return _campaign_figures(result, campaign)


def _campaign_figures(result: Result, campaign: CampaignFile) -> Figures:
    made = Figures()
    if result.shots and shown_signals(result.plan):
        history = History.of(result, campaign)
        made["course"] = time_plots.course_figure(result, history.by_time, history.series)
        if (allan := time_plots.allan_figure(result, history.series)) is not None:
            made["allan"] = allan
        if any(error > 0 for error in result.systematic.values()):
            made["budget"] = data_plots.budget_figure(result)
        made["estimates"] = data_plots.estimates_figure(result, history.by_shots)
        made["errors"] = data_plots.errors_figure(result, history.by_shots)
    if result.shots and not result.plan.experiment.tracking:
        made["fringes"] = data_plots.fringes_figure(result)
    return Figures(made | figures(result.plan))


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

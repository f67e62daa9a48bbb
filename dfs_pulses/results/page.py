"""The figures of a plan, a campaign or a study, and the report that holds them."""

import base64
import io
import json
import warnings
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment
from matplotlib.figure import Figure

from dfs_pulses.campaign.analysis import Result, analyze
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.campaign.studies import Study
from dfs_pulses.display import Table
from dfs_pulses.errors import InputError
from dfs_pulses.results import data_plots, plan_plots
from dfs_pulses.results.history import history
from dfs_pulses.storage.campaign_file import FORMAT_VERSION, reading
from dfs_pulses.storage.files import PathLike, replacing

_TITLES = {
    "estimates": "Estimates against shots",
    "errors": "Error against the bound",
    "fringes": "Fringes",
    "allan": "Allan deviation",
    "fields": "Array and fields",
    "dfs": "Decoherence-free subspace",
    "schedule": "Schedule",
}


def figures(source: Plan | Result | Study | PathLike) -> dict[str, Figure]:
    """Matplotlib figures by name, for a plan, a study, a result or a campaign file.

    A plan has fields, dfs and schedule; a study has study. A campaign has those of its plan, and
    estimates, errors, fringes and allan as far as its data allow.
    """
    if isinstance(source, Study):
        return {"study": data_plots.study_figure(source)}
    if isinstance(source, Plan):
        return {
            "fields": plan_plots.fields_figure(source),
            "dfs": plan_plots.dfs_figure(source),
            "schedule": plan_plots.schedule_figure(source),
        }
    result = source if isinstance(source, Result) else analyze(source)
    made = {"fringes": data_plots.fringes_figure(result)} if result.shots else {}
    if result.shots and data_plots.shown_signals(result.plan):
        course = history(result)
        made["estimates"] = data_plots.estimates_figure(result, course)
        made["errors"] = data_plots.errors_figure(result, course)
        if len(course.allan()[0]) > 1 and not result.ambiguous:
            made["allan"] = data_plots.allan_figure(result, course)
    return made | figures(result.plan)


def report(file: PathLike, out: PathLike | None = None) -> Path:
    """Write one HTML page about the campaign, which needs no other file and no network."""
    path = Path(out) if out is not None else Path(file).with_suffix(".html")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name must end in .html")
    result = analyze(file)
    images = {name: _svg(figure) for name, figure in figures(result).items()}
    template = (files(__package__) / "report.html").read_text("utf-8")
    page = (
        Environment(autoescape=True)
        .from_string(template)
        .render(
            result=result,
            estimates=result._tables(),
            plan=result.plan._tables(),
            images=images,
            titles=_TITLES,
            provenance=_provenance(result),
            config=json.dumps(
                result.plan.config.model_dump(mode="json"), indent=1, ensure_ascii=False
            ),
        )
    )
    with replacing(path, b": campaign report</title>") as scratch:
        scratch.write_text(page, encoding="utf-8")
    return path


def _svg(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():  # the tables beside the plots show such a name in full
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Creator": None, "Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _provenance(result: Result) -> list[Table]:
    def listed(items: dict[str, str]) -> str:
        return "; ".join(f"{name}: {value}" for name, value in items.items())

    with reading(result.file) as campaign:
        starts, incidents = campaign.events("start"), campaign.events("incident")
    calibration = result.plan._calibration
    facts = [
        ["created", campaign.meta["created"]],
        ["format version", str(FORMAT_VERSION)],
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

"""Each command is one call of the Python API."""

from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import dfs_pulses
from dfs_pulses.cli.terminal import complain, progress_bar, show
from dfs_pulses.display import Table, duration
from dfs_pulses.errors import InputError
from dfs_pulses.storage.files import replacing

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _count(text: str) -> int:
    if (number := float(text)) % 1:
        raise ValueError(text)
    return int(number)


def _shots(meaning: str) -> Any:
    """A count that may be written as `plan` prints it, such as 2e4."""
    return Option("--shots", parser=_count, metavar="N", help=meaning)


Config = Annotated[Path, Argument(metavar="CONFIG", help="A TOML config; `init` writes one.")]
File = Annotated[Path, Argument(metavar="FILE", help="A campaign file that `run` wrote.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
DryRun = Annotated[bool, Option("--dry-run", help="Use the simulated lab; contact nothing.")]
Seed = Annotated[int, Option(help="Fixes the order of shots and the simulated lab.")]
First = Annotated[int | None, _shots("Use only this many shots from the start.")]
Targets = Annotated[
    list[str] | None,
    Option("--target", help='A standard error: "1 pT" for all, or "NAME=1 pT" once a signal.'),
]
Calibration = Annotated[Path | None, Option(help="A calibration file; default: beside the config.")]
Without = Annotated[bool, Option("--no-calibration", help="Use no calibration file.")]


def _target(items: list[str] | None) -> str | dict[str, str] | None:
    if not items or (len(items) == 1 and "=" not in items[0]):
        return items[0] if items else None
    if not all("=" in item for item in items):
        raise InputError('with several --target options, write each as "NAME=1 pT"')
    return {name.strip(): value for name, _, value in (item.rpartition("=") for item in items)}


def _choice(calibration: Path | None, without: bool) -> Path | bool:
    return not without and (calibration or True)


def _wrote(as_json: bool, *paths: Path) -> None:
    text = (
        f"wrote {paths[0]}" if len(paths) == 1 else f"wrote {len(paths)} files to {paths[0].parent}"
    )
    show(as_json, {"files": [str(path) for path in paths]}, [Table(text, (), [])])


def _result(as_json: bool, result: "dfs_pulses.Result", said: set[str]) -> None:
    said = said - {*result.health.values()}  # these belong beside the estimates
    show(as_json, result.to_dict(), result.tables(), [w for w in result.warnings if w not in said])


def _version(asked: bool) -> None:
    if asked:
        print(version("dfs-pulses"))
        raise typer.Exit


@app.callback()
def _start(
    _: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Measure field shapes with GHZ runs that the noise cannot touch."""


@app.command()
def init(
    example: Annotated[str, Argument(help="Which example; see --list.")] = "ion-chain",
    out: Annotated[Path | None, Option(help="Default: EXAMPLE.toml.")] = None,
    listing: Annotated[bool, Option("--list", help="Name the examples.")] = False,
    as_json: Json = False,
) -> None:
    """Write a commented config."""
    from dfs_pulses.campaign.preflight import examples

    if listing:
        show(
            as_json, {"examples": [*examples()]}, [Table("Examples", (), [[e] for e in examples()])]
        )
    else:
        _wrote(as_json, dfs_pulses.init(example, out=out))


@app.command()
def plan(
    config: Config,
    target: Targets = None,
    calibration: Calibration = None,
    without: Without = False,
    as_json: Json = False,
) -> None:
    """Show vertices, rates, flip times and predicted errors."""
    from dfs_pulses.forecast.targets import target_errors

    made = dfs_pulses.plan(config, calibration=_choice(calibration, without))
    data, tables, model = made.to_dict(), made.tables(), made.experiment.model
    # Unless asked for something else, aim at a hundredth of each steady signal's range.
    wanted = _target(target) or {
        signal.name: f"{signal.range / 100:g} {signal.unit}".strip()
        for signal, fixed in zip(made.config.signals, model.estimable, strict=True)
        if signal.range and fixed and not signal.wander
    }
    if wanted:
        shots = made.shots_for(wanted)
        unreachable = list(made.outlook.out_of_reach(target_errors(made.config, model, wanted)))
        data["target"] = {
            "error": wanted,
            "shots": shots,
            "time": shots * made.shot_duration,
            "reachable": not unreachable,
        }
        data["warnings"] += unreachable if target else []
        named = wanted if isinstance(wanted, str) else ", ".join(map(" ± ".join, wanted.items()))
        row = [named, f"{shots:.3g} shots", duration(shots * made.shot_duration)]
        row += ["by shot noise alone; other errors are larger"] if unreachable else []
        title = "Time to the target" if target else "Time to 1% of each range (or give --target)"
        tables.append(Table(title, (), [row]))
    show(as_json, data, tables, data["warnings"])


@app.command("compile")
def compile_(
    config: Config,
    out: Annotated[Path, Option(help="The folder to write to.")],
    shots: Annotated[int, _shots("The length of the random order.")] = 100,
    seed: Seed = 0,
    calibration: Calibration = None,
    without: Without = False,
    as_json: Json = False,
) -> None:
    """Write qupulse JSON, OpenQASM, a table of pulses and each instrument's native program."""
    choice = _choice(calibration, without)
    _wrote(
        as_json,
        *dfs_pulses.compile_programs(config, out, shots=shots, seed=seed, calibration=choice),
    )


@app.command()
def check(config: Config, as_json: Json = False) -> None:
    """Connect to the instruments and compare their limits. Plays nothing."""
    found = dfs_pulses.check(config)
    show(as_json, {"instruments": found}, [Table("Ready", (), list(found.items()))])


@app.command()
def run(
    config: Config,
    shots: Annotated[int | None, _shots("Default: run.shots in the config, or 10000.")] = None,
    seed: Annotated[int | None, Option(help="Default: a random one, which the file keeps.")] = None,
    out: Annotated[
        Path | None, Option(help="A new campaign file; default: CONFIG-DATE.dfs.")
    ] = None,
    dry_run: DryRun = False,
    target: Targets = None,
    calibration: Calibration = None,
    without: Without = False,
    as_json: Json = False,
) -> None:
    """Play a campaign and log every shot."""
    said: set[str] = set()
    with progress_bar(said) as progress:
        result = dfs_pulses.run(
            config,
            shots=shots,
            seed=seed,
            out=out,
            dry_run=dry_run,
            target=_target(target),
            calibration=_choice(calibration, without),
            progress=progress,
        )
    _result(as_json, result, said)


@app.command()
def resume(
    file: File,
    shots: Annotated[int | None, _shots("A new total, to extend the campaign.")] = None,
    target: Targets = None,
    as_json: Json = False,
) -> None:
    """Go on with a campaign, or extend a finished one."""
    said: set[str] = set()
    with progress_bar(said) as progress:
        result = dfs_pulses.resume(file, shots=shots, target=_target(target), progress=progress)
    _result(as_json, result, said)


@app.command("import")
def import_(
    config: Config,
    file: Annotated[Path, Argument(metavar="SHOTS.csv", help="Columns setting or phase, q0, ...")],
    out: Annotated[
        Path | None, Option(help="A new campaign file; default: CONFIG-DATE.dfs.")
    ] = None,
    calibration: Calibration = None,
    without: Without = False,
    as_json: Json = False,
) -> None:
    """Make a campaign file from shots that were taken elsewhere."""
    choice = _choice(calibration, without)
    _result(as_json, dfs_pulses.import_shots(config, file, out=out, calibration=choice), set())


@app.command()
def analyze(file: File, shots: First = None, as_json: Json = False) -> None:
    """Recompute the estimates from the raw outcomes."""
    _result(as_json, dfs_pulses.analyze(file, shots=shots), set())


@app.command()
def exclude(
    file: File,
    first: Annotated[int, Argument(metavar="FIRST", help="The first shot; they count from 0.")],
    last: Annotated[int, Argument(metavar="LAST", help="The last shot, which is included.")],
    why: Annotated[str, Option(help="The reason, which every result lists.")] = "",
    undo: Annotated[bool, Option("--undo", help="Take this exclusion back.")] = False,
    as_json: Json = False,
) -> None:
    """Leave shots out of every analysis. They stay in the file."""
    _result(as_json, dfs_pulses.exclude(file, first, last, why, undo=undo), set())


@app.command()
def export(
    file: File,
    out: Annotated[Path, Option(help="A name that ends in .csv or .nc.")],
    shots: First = None,
    as_json: Json = False,
) -> None:
    """Write a row a shot, as CSV or netCDF."""
    _wrote(as_json, dfs_pulses.export(file, out, shots=shots))


@app.command()
def report(
    file: File,
    out: Annotated[Path | None, Option(help="Default: FILE, ending in .html.")] = None,
    watch: Annotated[bool, Option("--watch", help="Keep it current until the run ends.")] = False,
    as_json: Json = False,
) -> None:
    """Write one self-contained page about a campaign."""
    if watch:
        complain(f"watching {file}: open {out or file.with_suffix('.html')} in a browser")
    _wrote(as_json, dfs_pulses.report(file, out, watch=watch))


@app.command()
def fringe(
    file: Annotated[Path, Argument(metavar="SHOTS.csv", help="Columns phase, q0, q1, ...")],
    as_json: Json = False,
) -> None:
    """Fit parity = C cos(n phase + offset) to a scan of your own."""
    fit = dfs_pulses.fringe(file)
    show(as_json, fit.to_dict(), fit.tables(), fit.warnings)


@app.command()
def calibrate(
    config: Config,
    shots: Annotated[int, _shots("For each vertex and time, and each reference.")] = 2000,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="Default: beside the config, for `run`.")] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Measure contrast, phase offset and photon counts."""
    found = dfs_pulses.calibrate(config, shots=shots, seed=seed, out=out, dry_run=dry_run)
    show(as_json, found.to_dict(), found.tables(), found.warnings)


@app.command()
def study(
    config: Config,
    campaigns: Annotated[int, Option(help="How many dry runs.")] = 200,
    shots: Annotated[int | None, _shots("In each; default as for `run`.")] = None,
    seed: Seed = 0,
    vary_truth: Annotated[bool, Option("--vary-truth", help="Draw it from the ranges.")] = False,
    out: Annotated[Path | None, Option(help="The plot; default: CONFIG-study.png.")] = None,
    as_json: Json = False,
) -> None:
    """Repeat dry runs on all cores, and plot their error beside the bound."""
    path = out or Path(f"{config.stem}-study.png")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: the name must end in .png, .svg or .pdf")
    with replacing(path) as scratch:
        made = dfs_pulses.study(
            config, campaigns=campaigns, shots=shots, seed=seed, vary_truth=vary_truth
        )
        dfs_pulses.figures(made)["study"].savefig(scratch, dpi=130)
    tables = [*made.tables(), Table(f"wrote {path}", (), [])]
    show(as_json, made.to_dict() | {"plot": str(path)}, tables, made.plan.warnings)

"""Before a run: writing a first config, and checking the instruments."""

from collections.abc import Mapping
from pathlib import Path

from dfs_pulses.campaign.planner import make_plan
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError, InstrumentError, suggest
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import named
from dfs_pulses.storage.files import PathLike, require_folder


def examples() -> dict[str, Path]:
    """A wheel holds them inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def init(example: str = "ion-chain", *, out: PathLike | None = None) -> Path:
    """Write a commented example config to a new file, by default EXAMPLE.toml."""
    name, known = example.lower().removesuffix(".toml"), examples()
    if name not in known:
        raise InputError(f"no example {example!r}; {suggest(name, known)}")
    path = Path(out if out is not None else f"{name}.toml")
    require_folder(path)
    try:
        with path.open("xb") as file:
            file.write(known[name].read_bytes())
    except FileExistsError:
        raise InputError(f"{path} exists and is left as it is; choose another name") from None
    return path


def check(config: ConfigLike, *, drivers: Mapping[str, Driver] | None = None) -> dict[str, str]:
    """Each instrument's identity. The error names all that are unreachable or unsuitable."""
    config = load_config(config)
    plan, wiring = make_plan(config, drivers)
    with naming(config.path):
        programs = plan.programs()
    rack, problems = Rack(config, wiring), []
    try:
        with naming(config.path):
            rack.prepare(programs)
    except InputError as error:
        problems.append(str(error))
    identities, errors = rack.survey()
    unfit = bool(problems) or any(isinstance(error, InputError) for error in errors.values())
    if problems := problems + [named(name, error) for name, error in errors.items()]:
        raise (InputError if unfit else InstrumentError)("\n".join(problems))
    return identities

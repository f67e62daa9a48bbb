"""Before a run: writing a first config, and checking the instruments."""

from collections.abc import Mapping
from pathlib import Path

from dfs_pulses.campaign.preparing import prepare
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
    """Write a commented example config to a new file, and return its path.

    Args:
        example: its name; `dfs-pulses init --list` names them all.
        out: the new file; by default EXAMPLE.toml.
    """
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
    """Connect to each instrument, and return their identities by name. Nothing is played.

    The error names all that are unreachable or unsuitable.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        drivers: by name, in addition to the installed ones.
    """
    config = load_config(config)
    experiment, wiring = prepare(config, drivers)
    with naming(config.path):
        programs = experiment.programs()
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

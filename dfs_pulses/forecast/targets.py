"""Target errors, as users give them."""

from collections.abc import Mapping

from dfs_pulses import units
from dfs_pulses.config import Config
from dfs_pulses.config.sections import blame
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.estimation.model import Model

Target = str | float | Mapping[str, str | float]


def target_errors(config: Config, model: Model, target: Target) -> dict[str, float]:
    """Standard errors by signal name. A single one holds for every signal that has weight."""
    if not isinstance(target, Mapping):
        target = {name: target for i, name in enumerate(config.names) if config.weights[i][i]}
    errors = {}
    for name, value in target.items():
        if name not in config.names:
            raise InputError(f"target: no signal {name!r}; {suggest(name, config.names)}")
        index = config.names.index(name)
        with blame(f"target for {name}", value):
            unit = config.signals[index].unit
            errors[name] = units.quantity(value if unit else float(value), unit)
            if not errors[name] > 1e-100:
                raise ValueError("it must be greater than zero")
            if not model.estimable[index]:
                raise ValueError("the plan fixes this signal only in a combination; give it weight")
    if not errors:
        raise InputError("target: name at least one signal")
    return errors

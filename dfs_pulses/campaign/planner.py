"""From a config to a plan: the planner's vertices, weighed by what the platform makes of them."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.campaign.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.config import Config
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.model import UNWRAPPED_PHASE
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.records import FringeRecord, PlanRecord
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.wiring import Wiring
from dfs_pulses.planning import optimize
from dfs_pulses.sequencing.contrast import best_run, predict
from dfs_pulses.sequencing.contrast import ceiling as contrast_ceiling
from dfs_pulses.sequencing.pulse_fields import bias_warnings
from dfs_pulses.sequencing.schedule import SHORTEST_TICKS, Run, Sequencer, sequencer_for

_PHASES = 16  # at the longest time: never more than 11° from the steepest point
_FEW_PHASES = 4  # on short rungs, and all that digital gates can set
_RUNG_RATIO = 3
_LEAST_INFORMATION = 1e-60


def plan(
    config: ConfigLike,
    *,
    calibration: CalibrationChoice = True,
    drivers: Mapping[str, Driver] | None = None,
) -> Plan:
    """Choose the vertices and the rates that give the least error per second of lab time."""
    made, _ = make_plan(load_config(config), drivers)
    try:
        return calibrated(made, calibration, dry_run=False)
    except InputError as error:
        return made._noting(str(error))


def make_plan(config: Config, drivers: Mapping[str, Driver] | None = None) -> tuple[Plan, Wiring]:
    """The uncalibrated plan, and the instruments on whose clock it lies."""
    with naming(config.path):
        wiring = Wiring(config, drivers)
        return Plan(config, _record(config, wiring)), wiring


def _record(config: Config, wiring: Wiring) -> PlanRecord:
    time, coupling = config.sensing_time, config.signal_coupling
    sequencer = sequencer_for(config, wiring.grid, wiring.frame)
    vertices, rates, bound = _design(config, sequencer)
    slopes = vertices @ coupling.T * time
    ranges = np.array([signal.range or 0.0 for signal in config.signals])
    scale = 1 / (np.linalg.norm(coupling, axis=1) * time + ~coupling.any(axis=1))
    felt = np.abs(slopes * scale) > 1e-9
    reach = np.abs(slopes) @ ranges
    fringes = [
        _fringe(config, sequencer, index, vertex, rung)
        for index, vertex in enumerate(vertices)
        for rung in _ladder(time, float(reach[index]))
    ]
    if max(fringe.contrast for fringe in fringes) ** 2 < _LEAST_INFORMATION:
        raise InputError("the noise leaves no contrast at all; shorten sensing.time")
    # A signal without a range is taken to keep the phase within half a turn.
    reach = np.where(felt[:, ranges == 0].any(axis=1), np.maximum(reach, np.pi), reach)
    _, sizes, directions = np.linalg.svd(slopes * scale, full_matrices=False)
    runs = [best_run(sequencer, vertex, time)[0] for vertex in vertices]
    return PlanRecord(
        vertices=vertices.tolist(),
        rates=rates.tolist(),
        lower_bound=bound,
        fringes=tuple(fringes),
        reach=reach.tolist(),
        scale=scale.tolist(),
        span=directions[sizes > 1e-9 * sizes[0]].T.tolist(),
        grid=wiring.grid,
        frame=wiring.frame,
        notes=tuple(_notes(config, sequencer, runs, felt.any(axis=0) & (ranges == 0))),
    )


def _design(config: Config, sequencer: Sequencer) -> tuple[Floats, Floats, float]:
    """The vertices, their shares of the shots, and the bound on the merit per shot."""
    time = config.sensing_time
    ceiling = contrast_ceiling(sequencer, time)
    readout = Readout.of(config.platform).efficiency * config.platform.herald_rate
    if (kept := math.exp(2 * ceiling) * readout) < _LEAST_INFORMATION:
        raise InputError(
            f"a shot carries no information: the contrast is {math.exp(ceiling):.2g} and the "
            f"readout keeps {readout:.2g}. Use fewer sensors, a shorter time or a better readout"
        )
    known: dict[bytes, tuple[float, float]] = {}

    def figures(vertices: Floats) -> Floats:
        """(2, V): contrast² as a share of the ceiling, and duration in sensing times."""
        for vertex in vertices:
            if vertex.tobytes() not in known:
                fringe = _fringe(config, sequencer, 0, vertex, time)
                share = min(1, max(1e-40, fringe.contrast / math.exp(ceiling))) ** 2
                known[vertex.tobytes()] = share, fringe.duration / time
        return np.array([known[vertex.tobytes()] for vertex in vertices]).T

    problem = config.signal_coupling * time / 2, config.noise_coupling, np.array(config.weights)
    design = optimize(
        *problem,
        names=config.names,
        noise_names=[noise.name for noise in config.noises],
        efficiency=(lambda vertices: figures(vertices)[0]) if sequencer.runs_differ else None,
    )
    bound, rates = design.lower_bound / kept, design.rates
    if sequencer.one_at_a_time:  # only then do runs differ in length
        design = optimize(*problem, efficiency=lambda vertices: np.divide(*figures(vertices)))
        rates = design.rates / figures(design.vertices)[1]
    return design.vertices, rates / rates.sum(), bound


def _ladder(time: float, reach: float) -> list[float]:
    """Sensing times up to `time`, of which the shortest cannot wrap the phase."""
    excess = max(2.0, reach / UNWRAPPED_PHASE) if reach > UNWRAPPED_PHASE else 1.0
    rungs = math.ceil(math.log(excess, _RUNG_RATIO))
    return [time * excess ** (-rung / rungs) for rung in range(rungs, 0, -1)] + [time]


def _fringe(
    config: Config, sequencer: Sequencer, index: int, vertex: Floats, time: float
) -> FringeRecord:
    longest, grid = time == config.sensing_time, sequencer.controls.grid
    if time * 1e9 < SHORTEST_TICKS * grid:
        ranges = ", ".join(f"{s.name} ± {s.range:g} {s.unit}" for s in config.signals if s.range)
        cure = f"the ranges ({ranges}) need it to count the fringes, so narrow them"
        raise InputError(
            f"a sensing time of {time:.3g} s is too short for the grid of {grid} ns; "
            + ("lengthen sensing.time" if longest else cure)
        )
    run, predicted = best_run(sequencer, vertex, time)
    opposite = sequencer.run(-vertex, time, run.cycles)
    return FringeRecord(
        vertex=index,
        time=time,
        cycles=run.cycles,
        phases=_PHASES if longest and config.platform.drive == "iq" else _FEW_PHASES,
        played=(run.k.tolist(), opposite.k.tolist()),
        contrast=(predicted.contrast + predict(sequencer, opposite).contrast) / 2,
        duration=(run.duration + opposite.duration) / 2e9,
    )


def _notes(config: Config, sequencer: Sequencer, runs: list[Run], unranged: Bools) -> Iterator[str]:
    if unranged.any():
        names = ", ".join(config.names[index] for index in np.flatnonzero(unranged))
        yield f"No `range` is given for {names}: phases beyond ±π would be misread."
    yield from bias_warnings(sequencer, runs)
    if config.platform.drive == "digital":
        yield "Digital gates set only four analysis phases: errors may be up to 1.4 times larger."

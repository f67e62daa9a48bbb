"""The cost of unentangled sensing: exact for small arrays, and otherwise a floor."""

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.forecast.unentangled.objective import FisherCost
from dfs_pulses.forecast.unentangled.scalings import Scalings
from dfs_pulses.forecast.unentangled.search import Search
from dfs_pulses.forecast.unentangled.sensors import LoneSensors
from dfs_pulses.sequencing.schedule import Sequencer

_MOST_EXACT_QUBITS = 8  # the work grows as 3ⁿ, and takes some tenths of a second here


def unentangled_cost(
    config: Config, sequencer: Sequencer, vertices: Floats, readout_efficiencies: Floats
) -> tuple[float, bool]:
    """Merit × seconds, and whether that is only a floor.

    `vertices` (V, n) are the plan's. `readout_efficiencies` (n,) are the shares of the information
    that each qubit's readout would keep with a detector of its own.
    """
    sensors, objective = LoneSensors(config, sequencer, readout_efficiencies), FisherCost(config)
    floor = objective.cost_of_independent(sensors.best_information())
    # Sensors that share a detector are granted one each, which can only help them.
    is_bound = bool(config.platform.detectors) or sensors.spared
    if not sensors.feel_noise:
        return floor, is_bound
    if config.qubits > _MOST_EXACT_QUBITS:
        return floor, True
    search = Search(sensors, objective, Scalings(config.noise_coupling, vertices))
    return max(floor, search.least_cost()), is_bound

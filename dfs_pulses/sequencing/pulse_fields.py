"""What fields do to the qubits while a pulse is playing."""

from collections.abc import Sequence

import numpy as np

from dfs_pulses.sequencing.schedule import Run, Sequencer


def bias_warnings(sequencer: Sequencer, runs: Sequence[Run]) -> list[str]:
    """Sentences for the user, if fields during the pulses of these runs may bias the estimate."""
    config = sequencer.config
    strongest = np.abs(config.signal_coupling).T @ [s.range or 0 for s in config.signals]
    strongest += np.linalg.norm(
        config.noise_coupling.T * [n.std or 0 for n in config.noises], axis=1
    )
    lengths: list[float] = [p.length for p in sequencer.preparation.pulses if p.qubit is not None]
    lengths += [sequencer.controls.local("flip", j, 0).length for j in range(config.qubits)]
    lengths += [config.platform.gate_time * 1e9] * (config.platform.preparation == "ms")
    if not runs or (phase := strongest.max() * max(lengths) / 1e9) <= 0.5:
        return []
    return [
        f"The fields can turn a qubit by {phase:.2g} rad during one pulse. Expect less "
        "contrast than predicted, and a biased estimate; use faster pulses."
    ]

"""The shots that a plan foretells, against runs that stop at their target."""

import numpy as np
import pytest

import dfs_pulses
from support import example, ion_pair, twelve_ions

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("tables", "bound"),
    [
        pytest.param(ion_pair({"range": "10 nT"}), 100, id="long ladder"),
        pytest.param(example(), 3000, id="short ladder", marks=SLOW),
        pytest.param(ion_pair(platform={"gate_error": 0.6}), 1000, id="low contrast", marks=SLOW),
        pytest.param(twelve_ions(), 300, id="open to hum", marks=SLOW),
        pytest.param(example("ion-pairs"), 1000, id="groups", marks=SLOW),
    ],
)
def test_a_median_run_takes_the_foretold_shots(tables, bound):
    """A quick subset of benchmarks/shots_needed.py. The target is the bound for so many shots."""
    plan = dfs_pulses.plan(tables)
    errors = zip(plan.config.signals, np.sqrt(np.diag(plan.covariance) / bound), strict=True)
    target = {signal.name: f"{error} {signal.unit}" for signal, error in errors}
    shots = [dfs_pulses.run(tables, out=f"{x}.dfs", target=target, seed=x).shots for x in range(9)]
    assert plan.shots_for(target) == pytest.approx(np.median(shots), rel=0.251)
    assert plan.to_dict()["shots_to_resolve"] <= plan.shots_for(target) > 1.1 * bound

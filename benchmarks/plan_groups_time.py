"""The CPU time and memory of `plan` with groups, against a checkout that has none.

python benchmarks/plan_groups_time.py CHECKOUT_OF_THE_SECOND_RELEASE [SENSORS]

Each plan is made in a process of its own, with all that the command prints but without the imports.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

MEASURE = """
import json, resource, sys, time
import dfs_pulses
tables = json.load(sys.stdin)
dfs_pulses.plan(tables | {"array": {"unit": "mm", "positions": [-1, 0, 0.5, 1]}}).to_dict()
start = time.process_time()
plan = dfs_pulses.plan(tables)
planned = time.process_time()
plan.to_dict()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps([planned - start, time.process_time() - start, peak, plan.merit]))
"""


def measured(checkout, sensors, **platform):
    """Seconds for the plan alone and with its forecast, megabytes, and the merit."""
    tables = {
        "array": {"unit": "mm", "positions": np.linspace(-1, 1, sensors).tolist()},
        "signal": [
            {"name": f"x{p}", "profile": f"x**{p}", "unit": "pT", "range": "50 pT"} for p in (1, 2)
        ],
        "noise": [{"name": "uniform", "profile": "1", "std": "20 nT"}],
        "sensing": {"time": "5 ms"},
        "platform": {"preset": "ideal", "sensitivity": "28 GHz/T", "gate_error": 0.02, **platform},
    }
    done = subprocess.run(
        [sys.executable, "-c", MEASURE],
        input=json.dumps(tables),
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    return json.loads(done.stdout)


if __name__ == "__main__":
    count, here = int(sys.argv[2]) if len(sys.argv) > 2 else 1024, Path(__file__).parents[1]
    before = measured(Path(sys.argv[1]).resolve(), count)
    print(f"that checkout: {before[0]:.2f} s, {before[1]:.2f} s with the forecast")
    for name, platform in ("one GHZ state", {}), ('groups = "auto"', {"groups": "auto"}):
        plan, whole, megabytes, merit = measured(here, count, **platform)
        print(
            f"{name}: {plan / before[0]:.1f} times as long, {whole / before[1]:.1f} with the "
            f"forecast; {megabytes:.0f} MB; merit {merit:.4g}"
        )

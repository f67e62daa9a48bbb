"""python -m dfs_drivers.emulators CONFIG: serve a config's instruments until Ctrl-C."""

import argparse
import signal
import sys
import time
from contextlib import suppress

from dfs_drivers.emulators.bench import emulate
from dfs_pulses.errors import InputError


def main() -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m dfs_drivers.emulators",
        description="Serve a config's instruments at its loopback addresses, until Ctrl-C.",
    )
    parser.add_argument("config")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated lab")
    parser.add_argument(
        "--real-time", action="store_true", help="let each block last as long as in the lab"
    )
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed cannot be negative")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with (
            suppress(KeyboardInterrupt),
            emulate(
                arguments.config, seed=arguments.seed, in_place=True, real_time=arguments.real_time
            ) as bench,
        ):
            print(f"serving {', '.join(bench.instruments)}; Ctrl-C ends it", flush=True)
            while True:
                time.sleep(1)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""What qupulse 0.10's TektronixAWG, for the AWG5000 and AWG7000 series, needs in order to work."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import tee
from typing import Any

MIN_SAMPLES = 250  # qupulse unrolls the repeats of any shorter waveform
MAX_REPEATS = 65_536
MAX_STEPS = 4000 - 1  # the smaller models have 4,000, and qupulse idles on one of them
_MODULE = "qupulse.hardware.awgs.tektronix"  # never imported here: it needs the lab's tek_awg


def is_one(awg: Any) -> bool:
    """Whether this AWG of a HardwareSetup is a TektronixAWG."""
    return _MODULE in sys.modules and isinstance(awg, sys.modules[_MODULE].TektronixAWG)


@contextmanager
def able_to_upload() -> Iterator[None]:
    """Lend the class a `pairwise` that takes the keywords with which it is called.

    qupulse 0.10 gives it the one from itertools, so that every upload ends in a TypeError.
    """
    module: Any = sys.modules.get(_MODULE)
    if module is None:
        yield
        return
    original, module.pairwise = module.pairwise, _pairwise
    try:
        yield
    finally:
        module.pairwise = original


def _pairwise(items: Iterable[Any], zip_function: Any = zip, **keywords: Any) -> Any:
    firsts, seconds = tee(items)
    next(seconds, None)
    return zip_function(firsts, seconds, **keywords)

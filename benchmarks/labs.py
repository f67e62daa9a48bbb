"""The labs that several benchmarks share, as config tables."""

HALF_CHAIN = [3.3216, 10.0266, 16.9317, 24.2281, 32.2535, 41.8585]  # µm, in a harmonic trap


def twelve_ions(**changes):
    """Curvature and cubic term under uniform and gradient noise. `changes` add to its tables."""
    tables = {
        "array": {"unit": "um", "positions": [-x for x in HALF_CHAIN[::-1]] + HALF_CHAIN},
        "signal": [
            {"name": "curvature", "profile": "(x/40)**2", "unit": "pT", "range": "250 pT"},
            {"name": "cubic", "profile": "(x/40)**3", "unit": "pT", "range": "250 pT"},
        ],
        "noise": [
            {"name": "uniform", "profile": "1", "std": "10 nT"},
            {"name": "gradient", "profile": "x/40", "std": "2 nT"},
        ],
        "sensing": {"time": "20 ms"},
        "platform": {"preset": "ca40", "gate_time": "200 us"},
        "simulation": {"truth": {"curvature": "40 pT", "cubic": "-220 pT"}},
    }
    return tables | {key: tables[key] | change for key, change in changes.items()}


def ion_pair(signal=None, **changes):
    """The field between two ions in 0.1 s, in which one fringe is 357 pT."""
    tables = {
        "signal": [
            {"name": "difference", "values": [-0.5, 0.5], "unit": "pT", "range": "10 nT"}
            | (signal or {})
        ],
        "noise": [{"name": "uniform", "values": [1, 1], "std": "1 nT"}],
        "sensing": {"time": "100 ms"},
        "platform": {"preset": "ca40", "coherence_time": "8 s"},
        "simulation": {"truth": {"difference": "3.7 nT"}},
    }
    return tables | {key: tables[key] | change for key, change in changes.items()}


def percent(shares):
    return ", ".join(f"{share:.1%}" for share in shares)

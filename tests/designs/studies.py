"""Studies with one effect on an estimand's own scale, and a planted group."""

from benchmarks.estimand_studies import study

CASES = {
    "ratio": (("ratio", "counts"), 2.0),
    "complier": (("complier", "take-up varies"), 3.0),
    "duration": (("duration", "censoring varies"), -14.0),
    "scores": (("scores", "an instrument"), 3.0),
}


def planted(name, design="even arms", n=1130, seed=0):
    """Women's effect differs. Also the keywords that seek them."""
    case, gap = CASES[name]
    data, roles = study(*case, design, n, seed, "female == 1", gap)
    return data, roles | {"direction": "higher" if gap > 0 else "lower"}


def without(roles, *names):
    return {name: value for name, value in roles.items() if name not in names}

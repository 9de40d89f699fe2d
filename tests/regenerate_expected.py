"""Regenerate tests/expected.json from the test oracles, with none of the package's solvers.

Run it from the repository's root. It takes some minutes on one core.

    python -m tests.regenerate_expected [--check] [MODEL ...]

truncated         The optimum of the box by a linear program, and K-stop's cost by a direct solve
                  of its chain. The solve is exact but for rounding. The linear program's
                  feasibility tolerance can leave it a few parts in 1e8 too low.
polling           Exact but for rounding, from the moments of the unlimited queues.
optimal_interval  Value iteration on growing boxes. The lower end is a proven bound, rounding
                  aside. The upper end is an extrapolation, and is NOT proven.

tests/reference_costs.py has the arguments.
"""

import argparse
import functools
import json
import math
import sys
from pathlib import Path

from mdpsolve import Network
from tests.oracles import linear_program, written_out
from tests.reference_costs import k_stop_cost, optimal_interval, polling_cost

ROOT = Path(__file__).parents[1]
FILE = ROOT / "tests/expected.json"
#: By model: the most jobs in a queue of the box, and the greatest K.
MODELS = {
    "three_points": (8, 3),
    "homogeneous": (12, 3),
    "detour": (10, 2),
    "cheap_queue": (10, 2),
    "starved": (20, 2),
    "four_points": (4, 3),
}
#: Relative tolerances of --check: a tenth of what the tests that read these figures allow.
TRUNCATED_RTOL, POLLING_RTOL = 1e-7, 1e-8
#: The ends of an interval depend on the method. Two must overlap, and have ends this close.
INTERVAL_RTOL = 1e-5
#: What is stored: the significant digits of a cost, and the decimals of an interval's ends.
DIGITS, DECIMALS = 9, 6

say = functools.partial(print, flush=True)


def rounded(cost):
    return float(f"{cost:.{DIGITS}g}")


def figures(name):
    """One model's entry in the file. The interval is rounded outward."""
    network, (truncate, most_stops) = Network.load(ROOT / "models" / f"{name}.toml"), MODELS[name]
    truncated = {"optimal": linear_program(written_out(network, truncate))}
    for stops in range(1, most_stops + 1):
        truncated[f"{stops}-stop"] = k_stop_cost(network, truncate, stops)
    (low, high), scale = optimal_interval(network, say), 10**DECIMALS
    return {
        "optimal_interval": [math.floor(low * scale) / scale, math.ceil(high * scale) / scale],
        "polling": rounded(polling_cost(network)),
        "truncate": truncate,
        "truncated": {policy: rounded(cost) for policy, cost in truncated.items()},
    }


def comparisons(found, stored):
    """For each figure: its name, the new value, the stored one, and whether they agree."""
    layouts = [(sorted(entry), sorted(entry.get("truncated", ()))) for entry in (found, stored)]
    if layouts[0] != layouts[1]:
        yield "fields", *layouts, False
        return
    new, old = found["truncate"], stored["truncate"]
    yield "truncate", new, old, new == old
    for policy, new in found["truncated"].items():
        old = stored["truncated"][policy]
        yield policy, new, old, math.isclose(new, old, rel_tol=TRUNCATED_RTOL)
    new, old = found["polling"], stored["polling"]
    yield "polling", new, old, math.isclose(new, old, rel_tol=POLLING_RTOL)
    new, old = found["optimal_interval"], stored["optimal_interval"]
    close = all(math.isclose(a, b, rel_tol=INTERVAL_RTOL) for a, b in zip(new, old, strict=True))
    yield "optimal_interval", new, old, close and new[0] <= old[1] and old[0] <= new[1]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", metavar="MODEL", help="only these; by default, all")
    parser.add_argument("--check", action="store_true", help="compare with the file; write nothing")
    options = parser.parse_args()
    for name in sorted(set(options.models) - set(MODELS)):
        parser.error(f"unknown model {name!r}; the models are {', '.join(MODELS)}")
    stored = json.loads(FILE.read_text()) if FILE.exists() else {}
    found, differences = {}, 0
    for name in options.models or MODELS:
        say(name)
        found[name] = figures(name)
        if options.check:
            for field, new, old, agrees in comparisons(found[name], stored.get(name, {})):
                say(f"  {field}: {new}, stored {old}: {'agrees' if agrees else 'DIFFERS'}")
                differences += not agrees
    if options.check:
        for name in sorted(set(stored) - set(MODELS)):
            say(f"{name} is stored, but is not among the models: DIFFERS")
            differences += 1
        say(f"{differences} figures differ")
        return int(differences > 0)
    entries = stored | found
    FILE.write_text(json.dumps({n: entries[n] for n in MODELS if n in entries}, indent=1) + "\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""Proven optima of event models: how close, how soon, and in how much memory (Linux).

    python benchmarks/events.py cases|random|fresh|boxes [--only NAME ...] [--seconds 60] [--beside DIR]

Each model is solved in a fresh process, after a small one that loads the compiled code. Memory is
the peak above what the process held by then. `--beside` times the boxes in another checkout too.
"""

import argparse
import functools
import json
import math
import resource
import time
from pathlib import Path

import event_models as models
import measure
import psutil

import mdpsolve
from mdpsolve import gallery

MEMORY = "8GB"
CHECKOUT = Path(__file__).resolve().parents[1]
GALLERY = (
    "n_model",
    "rybko_stolyar",
    "reentrant_line",
    "routing",
    "slow_server",
    "impatient_classes",
    "make_to_stock",
    "lost_sales",
    "machine_repair",
)
CASES = models.CASES | {
    f"criss_cross:{arrival}:{second}": functools.partial(gallery.criss_cross, arrival, second)
    for arrival in (0.3, 0.6, 0.9)
    for second in (1.5, 1)
}
CASES |= {f"gallery.{name}": lambda name=name: getattr(gallery, name)() for name in GALLERY}
CASES |= {
    "gallery.service_rate_control": lambda: gallery.service_rate_control(3, {2: 9, 4: 13, 8: 21}),
    "gallery.admission_control": lambda: gallery.admission_control(1, 2, 3),
}
HEAVY = ("n_model", "reentrant", "criss_cross:0.9")
RANDOM = {str(seed): functools.partial(models.random_model, seed) for seed in range(60)}
#: The solver was not tuned on these.
FRESH = {str(seed): functools.partial(models.random_model, seed) for seed in range(60, 120)}
#: Each with its truncation: about a million states, or a quarter of that where mixing is slow.
BOXES = {
    "criss_cross_light": (lambda: models.criss_cross(0.3, 1.5), 99),
    "criss_cross_heavy": (lambda: models.criss_cross(0.9, 1), 99),
    "rybko_stolyar": (models.rybko_stolyar, 31),
    "impatient": (models.CASES["impatient"], 999),
    "n_model": (models.CASES["n_model"], 500),
    "routing_heavy": (lambda: models.routing(2.91, [2, 1], [1, 1]), 500),
}
SETS = {"cases": CASES, "random": RANDOM, "fresh": FRESH, "boxes": BOXES}


def tolerance(group, name):
    if group == "boxes":
        return 1e-6
    return 1e-3 if group in ("random", "fresh") or any(heavy in name for heavy in HEAVY) else 1e-4


def solve_here(group, name, seconds):
    """The figures of one model, solved in this process."""
    build, truncate = BOXES[name] if group == "boxes" else (SETS[group][name], None)
    small = models.criss_cross(0.3, 1.5)
    mdpsolve.solve(small, truncate=truncate and 32, rtol=1e-3, allow_partial=True)
    model, held = build(), psutil.Process().memory_info().rss
    began = time.perf_counter()
    limits = {"rtol": tolerance(group, name), "time_limit": seconds, "max_memory": MEMORY}
    try:
        solution = mdpsolve.solve(model, truncate=truncate, allow_partial=True, **limits)
    except (mdpsolve.InputError, MemoryError) as error:
        return {"refusal": str(error)}
    taken = time.perf_counter() - began
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    first = 0 if solution.start is None else solution.start.argmax()
    return {
        "lower": -math.inf if solution.lower is None else float(solution.lower[first]),
        "upper": math.inf if solution.upper is None else float(solution.upper[first]),
        "states": int(solution.history[-1].states if solution.history else solution.states),
        "seconds": taken,
        "bytes": max(peak - held, 0),
        "reason": "; ".join(filter(None, [solution.stop, getattr(solution, "advice", None)])),
    }


def solve_apart(group, name, seconds, checkout=CHECKOUT):
    """The figures of one model, solved in a fresh process with the package in ``checkout``."""
    arguments = __file__, group, "--only", name, "--seconds", seconds, "--here"
    run = measure.python(*arguments, statuses=range(-64, 256), PYTHONPATH=str(checkout))
    if run.status:
        return {"refusal": f"the process ended with status {run.status}"}
    return json.loads(run.output)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def width(found):
    lower, upper = found.get("lower", 0), found.get("upper", math.inf)
    return (upper - lower) / lower if lower > 0 else math.inf


def outwards(bound, rounding):
    return f"{rounding(bound * 1e5) / 1e5:.5f}" if math.isfinite(bound) else str(bound)


def proofs(group, names, seconds):
    heading("Model", "Asked", "Proven", "Width", "States", "Seconds", "MB", "Bytes a state", "Miss")
    proven = 0
    for name in names:
        found, asked, title = solve_apart(group, name, seconds), tolerance(group, name), name
        if group in ("random", "fresh"):
            title = "{}: {}, {} variables, load {:.2f}".format(
                name, *models.random_traits(int(name))
            )
        if "refusal" in found:
            row(title, f"{asked:.0e}", *[""] * 6, found["refusal"])
            continue
        met = width(found) <= asked and found["seconds"] <= seconds
        proven += met
        row(
            title,
            f"{asked:.0e}",
            f"{outwards(found['lower'], math.floor)} to {outwards(found['upper'], math.ceil)}",
            f"{width(found):.1e}",
            f"{found['states']:,}",
            f"{found['seconds']:.1f}",
            f"{found['bytes'] / 1e6:.0f}",
            f"{found['bytes'] / max(found['states'], 1):.0f}",
            "" if met else found["reason"] or "too wide or too late",
        )
    print(f"\nProven as asked: {proven} of {len(names)} ({proven / len(names):.0%})")


def box_cells(found):
    if "refusal" in found:
        return found["refusal"], "", ""
    timing = f"{found['seconds']:.1f}"
    if found["reason"]:
        timing += f" ({found['reason']})"
    interval = f"{outwards(found['lower'], math.floor)} to {outwards(found['upper'], math.ceil)}"
    return interval, timing, f"{found['bytes'] / found['states']:.0f}"


def speedup(ours, theirs):
    if "refusal" in ours or "refusal" in theirs or ours["reason"]:
        return ""
    ratio = f"{theirs['seconds'] / ours['seconds']:.1f}"
    return f"over {ratio}" if theirs["reason"] else ratio


def boxes(names, seconds, beside):
    titles = ["Optimum of the box", "Seconds", "Bytes a state"]
    others = [*(f"{title}, beside" for title in titles), "Times as fast"] if beside else []
    heading("Box", *titles, *others)
    for name in names:
        ours = solve_apart("boxes", name, seconds)
        if beside:
            theirs = solve_apart("boxes", name, seconds, beside.resolve())
            row(name, *box_cells(ours), *box_cells(theirs), speedup(ours, theirs))
        else:
            row(name, *box_cells(ours))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("set", choices=SETS)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="models by name, or by seed")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of each solve")
    parser.add_argument("--beside", type=Path, metavar="DIR", help="another checkout, for boxes")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.only or list(SETS[options.set])
    if unknown := set(names) - set(SETS[options.set]):
        parser.error(f"no model {min(unknown)}; there are {', '.join(SETS[options.set])}")
    if options.beside and not (options.beside / "mdpsolve").is_dir():
        parser.error(f"{options.beside} is not a checkout")
    if options.here:
        print(json.dumps(solve_here(options.set, names[0], options.seconds)))
    elif options.set == "boxes":
        boxes(names, options.seconds, options.beside)
    else:
        proofs(options.set, names, options.seconds)


if __name__ == "__main__":
    main()

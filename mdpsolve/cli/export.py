"""``mdpsolve export``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mdpsolve
from mdpsolve._core.budget import Budget, format_count
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about, check_writable, write_text
from mdpsolve.cli import events, options, output

#: Peak memory for each cell of a policy's table.
CELL_BYTES = 100


def _write_actions(model: "mdpsolve.EventModel", rule: Any, limits: Any, out: Path) -> int:
    """Write an event model's policy, with a line for each state, and count those."""
    import numpy as np

    from mdpsolve._core.display.tables import as_csv
    from mdpsolve.evaluation.events.policy_spec import make_policy
    from mdpsolve.models.events.deferred import grid_states
    from mdpsolve.models.events.model import truncated_grid
    from mdpsolve.policies.events.policy import numbers

    size = len(grid := truncated_grid(model, limits))
    cells = size * (len(model.variables) + 1)
    Budget().require_memory(CELL_BYTES * cells, f"a table of {format_count(size)} states")
    states = grid_states(grid, np.arange(size))
    chosen = zip(states.tolist(), numbers(make_policy(model, rule), states), strict=True)
    lines = ([*state, model.actions[number]] for state, number in chosen)
    write_text(out, as_csv([[*model.variables, "action"], *lines]))
    return size


def export(
    model: options.Model,
    out: Annotated[
        Path,
        Option(metavar="FILE", help="A matrix as .npz (SciPy) or .drn (Storm); a policy as .csv."),
    ],
    truncate: options.Truncate = None,
    augmented: Annotated[
        bool, Option("--augmented", help="Add the variable w of the paper's appendix A.")
    ] = False,
    policy: options.OptionalPolicy = None,
    as_json: options.Json = False,
) -> None:
    """Write a model's transition matrix, or a policy's table of actions.

    A queue with a capacity, or a bounded variable, needs no --truncate.

    In such a table, optimal means optimal for unlimited queues. For a box's own policy, save it with
    solve --truncate M --out FILE, and give --policy FILE.

    \b
    Examples:
      mdpsolve export shop.toml --truncate 10 --out shop.drn
      mdpsolve export shop.toml --truncate 5 --policy optimal --out rules.csv
    """
    from mdpsolve.mdp.formats.npz import check_suffix
    from mdpsolve.models.network.network import dynamics
    from mdpsolve.models.network.states.state_space import truncation

    problem, as_table = options.load(model), policy is not None or out.suffix.lower() == ".csv"
    with about(model):
        if isinstance(problem, mdpsolve.Network):
            limits: Any = truncation(dynamics(problem), options.limits(truncate))
        elif augmented:
            raise InputError("--augmented is for a network")
        elif problem.unbounded and truncate is None:
            raise InputError(f"give --truncate, to limit {', '.join(problem.unbounded)}")
        else:
            limits = events.truncation(problem, truncate)
    check_writable(out, model, *options.policy_files(policy))
    if as_table:
        if out.suffix.lower() != ".csv" or augmented:
            raise InputError(f"{out}: a policy is written as .csv, and without --augmented")
        with output.monitor(cancellable=False) as monitor:
            rule = options.policy_for(problem, policy or "optimal", monitor)
            if isinstance(problem, mdpsolve.Network):
                states = choices = mdpsolve.make_policy(problem, rule).to_csv(out, max_jobs=limits)
            else:
                states = choices = _write_actions(problem, rule, limits, out)
    else:
        check_suffix(out)
        with about(model):
            if isinstance(problem, mdpsolve.Network):
                mdp = problem.to_mdp(limits, augmented=augmented)
            else:
                mdp = problem.to_mdp(limits)
        mdp.save(out)
        states, choices = mdp.state_count, mdp.choice_count
    if as_json:
        output.print_json({"states": states, "choices": choices})
    else:
        print(output.plain(f"Wrote {states:,} states and {choices:,} choices to {out}"))

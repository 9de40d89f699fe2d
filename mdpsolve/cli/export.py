"""``mdpsolve export``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mdpsolve
from mdpsolve._core.errors import InputError
from mdpsolve.cli import events, options, output


def _event_mdp(model: "mdpsolve.EventModel", truncate: str | None) -> "mdpsolve.MDP":
    if model.unbounded and truncate is None:
        raise InputError(f"give --truncate, to limit {', '.join(model.unbounded)}")
    return model.to_mdp(events.truncation(model, truncate))


def export(
    model: options.Model,
    out: Annotated[
        Path,
        Option(metavar="FILE", help="A matrix as .npz (SciPy) or .drn (Storm); a policy as .csv."),
    ],
    truncate: Annotated[
        str | None,
        Option(
            metavar="M",
            help="Write the states with at most M jobs in each queue; or 8,4,6; or a=8,b=4. "
            "A queue with a capacity, or a bounded variable, needs no limit.",
        ),
    ] = None,
    augmented: Annotated[
        bool, Option("--augmented", help="Add the variable w of the paper's appendix A.")
    ] = False,
    policy: options.OptionalPolicy = None,
    as_json: options.Json = False,
) -> None:
    """Write a model's transition matrix, or a policy's table of actions.

    In such a table, optimal means optimal for unlimited queues. For a box's own policy, save it with
    solve --truncate M --out FILE, and give --policy FILE.

    \b
    Examples:
      mdpsolve export shop.toml --truncate 10 --out shop.drn
      mdpsolve export shop.toml --truncate 5 --policy optimal --out rules.csv
    """
    from mdpsolve._core.files.disk import about, check_writable
    from mdpsolve.cli.model_file import load_toml
    from mdpsolve.mdp.formats.npz import check_suffix
    from mdpsolve.models.network.network import dynamics
    from mdpsolve.models.network.states.state_space import truncation

    problem, as_table = load_toml(model), policy is not None or out.suffix.lower() == ".csv"
    with about(model):
        if isinstance(problem, mdpsolve.Network):
            limits: Any = truncation(dynamics(problem), options.limits(truncate))
        elif as_table or augmented:
            raise InputError(
                "--policy, --augmented and .csv take a network. An event model is exported as .npz "
                "or .drn, and solve --out FILE.csv lists its optimal policy"
            )
    check_writable(out, model, *options.policy_files(policy))
    if as_table and isinstance(problem, mdpsolve.Network):
        if out.suffix.lower() != ".csv" or augmented:
            raise InputError(f"{out}: a policy is written as .csv, and without --augmented")
        with output.monitor(cancellable=False) as monitor:
            rule = options.policy_for(problem, policy or "optimal", monitor)
            states = choices = mdpsolve.make_policy(problem, rule).to_csv(out, max_jobs=limits)
    else:
        check_suffix(out)
        with about(model):
            if isinstance(problem, mdpsolve.Network):
                mdp = problem.to_mdp(limits, augmented=augmented)
            else:
                mdp = _event_mdp(problem, truncate)
        mdp.save(out)
        states, choices = mdp.state_count, mdp.choice_count
    if as_json:
        output.print_json({"states": states, "choices": choices})
    else:
        print(output.plain(f"Wrote {states:,} states and {choices:,} choices to {out}"))

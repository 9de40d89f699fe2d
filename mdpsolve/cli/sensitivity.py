"""``mdpsolve sensitivity``."""

from typing import Annotated

from typer import Option

from mdpsolve._core.display.units import units_of
from mdpsolve.cli import events, options, output


def sensitivity(
    model: options.Model,
    truncate: options.Truncate = None,
    discount_rate: options.DiscountRate = None,
    rtol: Annotated[
        float | None, Option(metavar="R", help="Relative tolerance of the solve. [default: 1e-5]")
    ] = None,
    time_limit: options.TimeLimit = None,
    max_memory: options.MaxMemory = None,
    as_json: options.Json = False,
) -> None:
    """Estimate every derivative of the optimal cost, from one solve.

    \b
    Example:
      mdpsolve sensitivity shop.toml
    """
    from mdpsolve.evaluation import sensitivity as library

    problem = options.load(model)
    with output.monitor() as monitor:
        result = library.sensitivity(
            problem,
            truncate=events.truncation(problem, truncate),
            discount_rate=discount_rate,
            rtol=rtol,
            time_limit=time_limit,
            max_memory=max_memory,
            progress=monitor.progress,
            cancel=monitor.cancel,
            allow_partial=True,
        )
    if as_json:
        output.print_json(result.to_dict())
    else:
        rows = [(n, f"{x:g}", library.derivative_text(result, n)) for n, x in result.values.items()]
        heading = units_of(problem).cost_heading("Derivative of the optimal cost")
        output.print_table([("Parameter", "Value", heading), *rows])
        print("These are estimates, and so are their errors: neither is proven.")
    output.finish(result.stop)

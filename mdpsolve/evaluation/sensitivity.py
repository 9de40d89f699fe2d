"""Every derivative of the optimal cost, from one solve.

By the envelope theorem the derivative is π · (∂f + (∂Q) h), with the optimal policy's occupation π
and values h. That is the slope of the mean residual π · (f + Q h) as the model changes and π and h
stay as they are, so a difference quotient gives it for any parameter.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mdpsolve._core.budget import Budget, Progress, Stop, checked, tolerance
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.display import digits
from mdpsolve._core.display.notebook import Shown
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation import kinds
from mdpsolve.evaluation.envelope import Envelope

#: The default tolerance of the solve: a derivative has fewer right digits than the cost.
RTOL = 1e-5
#: A parameter changes by this share. Its quotients must agree to the second number, but for the
#: third, which is their rounding as a share of the cost.
STEP, SMOOTH, ROUNDING = 1e-6, 1e-3, 1e-7


@dataclass(frozen=True, repr=False)
class Sensitivity(Shown):
    """Estimates of the optimal cost's derivatives, from `sensitivity`.

    Attributes
    ----------
    derivatives : dict of str to float or None
        By the name that `sweep` takes. None for a whole number or a threshold, which has none.
    errors : dict of str to float or None
        A rough size of each one's error. It is not a bound.
    values : dict of str to float
        The parameters' present values.
    cost : float
        The cost of the policy from which they come, on the states that were solved.
    stop : str or None
        Why the solve did not meet its tolerance. None if it did.
    """

    derivatives: dict[str, float | None]
    errors: dict[str, float | None]
    values: dict[str, float]
    cost: float
    stop: Stop | None

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        return {"kind": "estimate"} | dataclasses.asdict(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}: {derivative_text(self, name)}" for name in self.derivatives)
        return f"Sensitivity(estimates of the derivatives: {shown})"


def derivative_text(result: Sensitivity, name: str) -> str:
    """A derivative with its error."""
    derivative, error = result.derivatives[name], result.errors[name]
    if derivative is None or error is None:
        return "none (a whole number or a threshold)"
    return digits.estimate(derivative, error)


def _slope(model: kinds.Model, envelope: Envelope, name: str) -> float | None:
    """From both sides; or from above, where a lower value is not valid. None at a jump or a kink."""
    system, value = kinds.system_of(model), envelope.values[name]
    parameter, scale = system.parameter(name, []), abs(value) or 1.0
    slopes: list[float] = []
    for step in (-STEP * scale, STEP * scale, 2 * STEP * scale):
        with contextlib.suppress(InputError, IndexError):  # a function may index with it
            slopes.append(envelope.change(system.replace({parameter: value + step})) / step)
        if len(slopes) == 2:
            allowed = SMOOTH * abs(slopes[0]) + ROUNDING * abs(envelope.cost) / scale
            return sum(slopes) / 2 if abs(slopes[0] - slopes[1]) <= allowed else None
    return None


@limited_blas()
def sensitivity(
    model: kinds.ModelOrFile,
    *,
    truncate: Any = None,
    discount_rate: float | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> Sensitivity:
    """Estimate every derivative of the optimal cost, from one solve.

    Where two policies are optimal, the cost may have a kink. The result is then the derivative of
    the cost of one of them.

    Parameters
    ----------
    model : Network, EventModel or path
        The model. An event model needs ``parameters``.
    truncate, discount_rate, max_memory, progress, cancel, allow_partial
        As for `solve`.
    rtol : float, default 1e-5
        The tolerance of the solve.
    time_limit : float, optional
        Seconds for the solve. The derivatives are worked out after that.

    Returns
    -------
    Sensitivity
        Its ``derivatives`` go by the names that `sweep` can vary, and have rough ``errors``. That
        of a whole number or a threshold, such as a capacity, is None.

    Raises
    ------
    InputError
        If the model has no parameters, or the solve stops with no policy to work from.
    ConvergenceError
        If the solve stops short of its tolerance, unless ``allow_partial``.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> round(mdpsolve.sensitivity(network).derivatives["a.holding_cost"], 2)
    0.29
    """
    budget = Budget(time_limit, max_memory, progress, cancel)
    model = kinds.model_from(model)
    rtol = tolerance(rtol, RTOL)
    envelope = kinds.envelope_of(model, rtol, budget, truncate, discount_rate=discount_rate)
    derivatives = {name: _slope(model, envelope, name) for name in envelope.values}
    # The chance of a level n goes as a rate to the power n, so a slope errs n times as much as the cost.
    gap = max(abs(envelope.cost - end) for end in envelope.ends)
    size = abs(envelope.cost) or 1.0
    error = envelope.depth * gap + ROUNDING * size
    errors: dict[str, float | None] = dict.fromkeys(derivatives)
    for name, slope in derivatives.items():
        if slope is not None:
            value = envelope.values[name]
            errors[name] = error * abs(1 / value if value else slope / size)
    result = Sensitivity(derivatives, errors, envelope.values, envelope.cost, envelope.stop)
    return checked(result, result.stop, allow_partial, None)

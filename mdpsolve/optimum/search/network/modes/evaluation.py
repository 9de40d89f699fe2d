"""A controller's moments, values and cost. Each generator pauses after every sweep."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve.optimum.search.network.modes.kernels import Modes, Rates, sweep_back, sweep_forward

#: Reduced-rank extrapolation follows so many sweeps. It gives up after so many of those cycles.
CYCLE, MOST_CYCLES = 8, 40


class Valued(NamedTuple):
    """Modes, with what `kernels` calls their flows, moments, values and gain."""

    modes: Modes
    flows: Floats
    moments: Floats
    values: Floats
    gain: float


def _settle(
    sweep: Callable[[Floats], None], state: Floats, tolerance: float
) -> Generator[None, None, bool]:
    """Move ``state`` to the fixed point of ``sweep``. Return whether it got there."""
    steps = np.empty((CYCLE, len(state)))
    for _ in range(MOST_CYCLES):
        for step in steps:
            with np.errstate(all="ignore"):  # an unstable rule overflows, and is dropped
                np.negative(state, out=step)
                sweep(state)
                step += state
            yield
        products = np.einsum("in,jn->ij", steps, steps)  # BLAS would start threads
        if not np.isfinite(products).all():
            break
        if products[-1, -1] <= tolerance**2 * np.einsum("n,n", state, state):
            return True
        shares = np.linalg.solve(products / products.max() + 1e-13 * np.eye(CYCLE), np.ones(CYCLE))
        state -= np.einsum("i,in->n", (np.cumsum(shares) - shares) / shares.sum(), steps)
    return False


def find_moments(
    rates: Rates, guess: Valued, tolerance: float
) -> Generator[None, None, Floats | None]:
    """Make the flows and moments the stationary ones, in place. Return the mean work, or None."""
    areas = np.zeros(len(rates.loads))

    def sweep(state: Floats) -> None:
        areas[:] = 0
        sweep_forward(rates, guess.modes, state.reshape(guess.flows.shape), guess.moments, areas)
        state /= guess.moments[:, -1].sum()

    settled = yield from _settle(sweep, guess.flows.ravel(), tolerance)
    *between, time = guess.moments[:, -len(areas) - 1 :].sum(axis=0)
    work: Floats = (areas + between) / time * (1 - rates.loads.sum())
    return work if settled and work.min() >= 0 else None


def find_values(
    rates: Rates, guess: Valued, tolerance: float, raised: float = 1.0
) -> Generator[None, None, Valued | None]:
    """Solve for the values and the gain, given the flows. None if they do not settle."""
    state, shape = np.append(guess.values, guess.gain), guess.values.shape
    returning = guess.flows[:, -1].copy()

    def sweep(state: Floats) -> None:
        values = state[:-1].reshape(shape)
        before = values[:, -1].copy()
        sweep_back(rates, guess.modes, values, state[-1], raised, 0)
        # A wrong gain moves the constants, by its error over the flow that a sweep leaves waiting.
        state[-1] += returning @ (values[:, -1] - before)
        values[:, -1] -= values[0, -1]

    settled = yield from _settle(sweep, state, tolerance)
    values = state[:-1].reshape(shape)
    if not settled or values[:, :-1].min() < 0:
        return None
    return guess._replace(values=values, gain=float(state[-1]))

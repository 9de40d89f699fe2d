"""The search's steps in the quadratic term x' P x / 2, which joins the queues' slopes."""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve.optimum.proof.network.choices import Counted
from mdpsolve.optimum.proof.network.marginals import job_tokens, token_rate
from mdpsolve.optimum.search.network.marginals.blocks import Axis
from mdpsolve.optimum.search.network.marginals.grid import Grid

#: A share of the exact step, since the transfers answer the same shortfall at the same time.
STEP = 0.6


class Quadratic:
    """P, and how its entries change the queues' own pieces."""

    def __init__(
        self, model: Counted, grid: Grid, axes: list[Axis], shares: Floats, pieces: int
    ) -> None:
        size, free, self._shares = len(axes), grid.growing, shares
        rates, (tokens, variances) = model.each(token_rate), model.each(job_tokens).T
        serving, timed = model.serving, model.timed
        self.cross, self.diagonal = np.zeros((size, size)), np.zeros(size)
        #: By queue and choice: the drift of its tokens, and their mean under the weights.
        self._flows = np.outer(model.arrival_rates * tokens, timed) - serving * rates[:, None]
        self.centres = (grid.tokens * grid.weights) @ grid.ones
        self.levels = self.centres[:, None] + serving
        gram = self._flows * shares @ self._flows.T
        own = np.diag(gram)
        flow_sizes = own * np.linalg.norm(gram / np.sqrt(np.outer(own, own)), 2)
        deviations = grid.tokens - np.outer(self.centres, grid.ones)
        spreads = (deviations**2 * grid.weights).sum(axis=1)
        sizes = np.outer(spreads + (self.centres + 1) ** 2 * size / pieces, flow_sizes)
        self._cross_steps = STEP * np.outer(free, free) * (1 - np.eye(size)) / (sizes + sizes.T)
        # A marginal can hold x² / 2 up to its end, so a step in P's diagonal takes that out of it
        # again. What is left acts on the last two entries alone, and no other step hinders it.
        noise = (model.arrival_rates * (tokens**2 + variances))[:, None] + serving * rates[:, None]
        self._responses = np.zeros((size, len(shares), 2))
        for i in np.flatnonzero(free):
            arriving, served = axes[i].arrival @ grid.squares[i], serving[i, :, None]
            held = (
                arriving[-2:]
                + served * (axes[i].step @ (arriving - rates[i] * grid.squares[i]))[-2:]
            )
            whole = self._flows[i, :, None] * (grid.tokens[i, -2:] + served * grid.ones[-2:])
            self._responses[i, timed] = (whole + np.outer(noise[i] / 2, grid.ones[-2:]) - held)[
                timed
            ]
        norms = np.einsum("c,icz,iz->i", shares, self._responses**2, grid.weights[:, -2:])
        self._diagonal_steps = STEP / np.where(free, norms, np.inf)

    def step(self, along_tokens: Floats, at_end: Floats) -> tuple[Floats, Floats]:
        """Take the shortfall along x, and in the last two entries; return the changes there."""
        gradient = along_tokens * self._shares @ self._flows.T
        cross = (gradient + gradient.T) * self._cross_steps
        diagonal = (self._responses * at_end).sum(axis=2) @ self._shares * self._diagonal_steps
        self.cross += cross
        self.diagonal += diagonal
        return cross @ self._flows, diagonal[:, None, None] * self._responses

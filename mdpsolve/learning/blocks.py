"""Linear systems with a dense block for each node and each edge of a graph."""

import numpy as np

from mdpsolve._core.arrays import Bools, Floats

Blocks = dict[tuple[int, int], Floats]


class BlockSolver:
    """Gaussian elimination by whole nodes, those of fewest neighbours first.

    A general sparse solver does not see the blocks, and a dense one does not see the graph.
    """

    def __init__(self, edges: Bools) -> None:
        linked, left = edges | edges.T, np.ones(len(edges), bool)
        self._order: list[tuple[int, list[int]]] = []
        for _ in edges:
            left[node := int(np.where(left, linked @ left.astype(int), np.inf).argmin())] = False
            others = np.flatnonzero(linked[node] & left)
            linked[np.ix_(others, others)] = ~np.eye(len(others), dtype=bool)
            self._order.append((node, others.tolist()))
        #: The products of two blocks that a solve takes, counting an inverse as three.
        self.products = sum(3 + len(others) * (len(others) + 1) for _, others in self._order)

    def solve(self, blocks: Blocks, right: Floats) -> Floats:
        """``right`` and the result are by node, row and case. Both arguments are used up."""
        for node, others in self._order:
            inverse = np.linalg.inv(blocks[node, node])
            right[node] = inverse @ right[node]
            ahead = [other for other in others if (node, other) in blocks]
            for other in ahead:
                blocks[node, other] = inverse @ blocks[node, other]
            for row in others:
                if (factor := blocks.pop((row, node), None)) is not None:
                    right[row] -= factor @ right[node]
                    for other in ahead:
                        change = factor @ blocks[node, other]
                        blocks[row, other] = blocks.get((row, other), 0) - change
        for node, others in reversed(self._order):
            for other in others:
                if (node, other) in blocks:
                    right[node] -= blocks[node, other] @ right[other]
        return right

"""What `recommend` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass

from mdpsolve.learning.network.figures import Figures, figures


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation(Figures):
    """The best policy that `recommend` found, what it costs, and how far that is from optimal.

    It may stand for its policy wherever one is asked for, and so may its saved file.

    Attributes
    ----------
    policy : Policy
        The policy, which is proven stable.
    average_cost : float
        Its long-run average cost: the middle of proven bounds if ``half_width`` is None, and else
        an estimate from a run that played no part in finding or choosing it.
    half_width : float or None
        Half the width of that estimate's 95% confidence interval.
    lower : float
        A proven lower bound on the cost of every policy.
    upper : float or None
        A proven upper bound on this policy's cost, where there is one.
    lower_proof : str
        How ``lower`` is proven, as for `Optimum`.
    gap : float
        ``average_cost / lower - 1``. The true distance from the optimum is usually far less.
    summary : str
        The cost and the gap, in words.
    method : {"table", "learned"}
        Whether the policy is tabular, or the best of the candidates that enumerate no states.
    policies : tuple
        Today's practices and the paper's heuristics, from best to worst, with the attributes of a
        `Comparison`'s entries. Each one's ``excess`` is over the recommended policy, on the same
        arrivals.
    sheet : object
        A short rule for a planner: its ``instructions``, its ``table`` as rows and headings, both
        as ``lines`` of text, and its own ``average_cost``, ``half_width`` and ``excess``.
    costs, queues, shares
        As for `Simulation`, from the fresh run.
    measured : object or None
        How the ``recommended`` policy, the ``sheet`` and each of today's ``practices`` did on the
        same arrivals. Each has the ``policy``, ``average_cost``, ``half_width``, ``growing_queues``,
        ``costs``, ``queues`` and ``changeover_rate`` of a `Simulation`. A practice also has the
        ``saving`` that the recommended policy makes over it, with its ``saving_half_width``, and
        likewise a ``sheet_saving``; these are None if its queues kept growing. None if the result
        was stored without it.
    fixed_times : object or None
        The same where jobs and changeovers take exactly their mean times. None if no time was left.
    worth_shortening : tuple
        Up to five changeovers, each with its ``source``, ``target``, ``rate``, ``time`` and
        ``cost``, and rough estimates of what halving would save: ``time_saving``, ``cost_saving``.
    network : Network
        The model.
    stop, advice : str or None
        Why the result falls short, as after an interruption, and what would help. Usually None.
    seed, steps : int
        The seed, and the length of the recommended policy's fresh run.
    seconds : float
        The time taken.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> best = mdpsolve.recommend(network, steps=200_000)
    >>> best.method, round(best.average_cost, 2), best.half_width
    ('table', 0.81, None)
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the policy and the figures to one file, atomically.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from mdpsolve.learning.network.result_file import write_recommendation

        write_recommendation(self.policy, figures(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Recommendation:
        """Read a file written by `save` or by ``mdpsolve recommend --out``.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Recommendation
            The result as it was stored.

        Raises
        ------
        InputError
            If the file cannot be read, or does not hold a recommendation.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> mdpsolve.recommend(network, steps=200_000).save("best.npz")
        >>> mdpsolve.Recommendation.load("best.npz").policy.action("b", (3, 0))
        'a'
        """
        from mdpsolve.learning.network.result_file import read_recommendation

        return Recommendation(**read_recommendation(path))

    def report(self, path: str | os.PathLike[str], *, title: str = "this network") -> None:
        """Write one self-contained HTML page, atomically.

        It has the saving and the lead times for a manager, and the rule sheet for a supervisor.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        title : str, optional
            What the page calls the model.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from mdpsolve.learning.network.page import write_page

        write_page(self, path, title)

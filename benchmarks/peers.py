"""Other solvers, each set up as well as we know how, and timed in a process of its own.

Every function takes an `MDP`, a discount (None for the long-run average) and an absolute accuracy.
It builds the peer's model, untimed, and returns the call to time. That call returns the optimal
value of state 0, in the model's sign.
"""

import functools
import itertools
import multiprocessing
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve.mdp.formats.drn import write_drn


def _rewards(mdp):
    sign = 1 if mdp.maximize else -1
    return sign, sign * mdp.payoffs


def storm(mdp, discount, accuracy, sound, formula=None):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        write_drn(mdp, Path(folder, "m.drn"))
        model = stormpy.build_model_from_drn(str(Path(folder, "m.drn")))
    goal = stormpy.parse_property(formula or f"R{'max' if mdp.maximize else 'min'}=? [LRA]")
    # Storm's precision for long-run averages is a relative 1e-6, which is what we ask of all.
    environment = None if sound else stormpy.Environment()
    return lambda: stormpy.model_checking(model, goal, environment=environment).get_value(0)


def hiive(mdp, discount, accuracy, method):
    from hiive.mdptoolbox import mdp as toolbox

    sign, rewards = _rewards(mdp)
    counts = np.diff(mdp.starts)
    rows = [mdp.starts[:-1] + np.minimum(action, counts - 1) for action in range(counts.max())]
    model = [sparse.csr_matrix(mdp.transitions[row]) for row in rows], rewards[np.transpose(rows)]
    options = {"epsilon": accuracy, "max_iter": 10**7, "skip_check": True}
    if discount is None:
        solver = toolbox.RelativeValueIteration(*model, **options)
        solver.gamma = 1.0
    else:
        # Its estimate of the number of iterations makes each column dense, and is not needed.
        toolbox.ValueIteration._boundIter = lambda self, epsilon: None
        solver = getattr(toolbox, method)(*model, discount, **options)

    def run():
        solver.run()
        if discount is None:
            return sign * solver.average_reward
        return sign * _centred(mdp, discount, np.array(solver.V))

    return run


def _centred(mdp, discount, values):
    """A span rule leaves discounted values offset by a constant. One more step removes it."""
    _, rewards = _rewards(mdp)
    new = np.maximum.reduceat(rewards + discount * (mdp.transitions @ values), mdp.starts[:-1])
    change = new - values
    return new[0] + discount / (1 - discount) * (change.min() + change.max()) / 2


def mdpsolver(mdp, discount, accuracy, algorithm):
    import mdpsolver as library

    sign, rewards = _rewards(mdp)

    def nest(items, starts):
        return [items[first:last] for first, last in itertools.pairwise(starts.tolist())]

    matrix, model = mdp.transitions, library.model()
    model.mdp(
        discount=discount or 0.99,
        rewards=nest(rewards.tolist(), mdp.starts),
        tranMatProbs=nest(nest(matrix.data.tolist(), matrix.indptr), mdp.starts),
        tranMatColumns=nest(nest(matrix.indices.tolist(), matrix.indptr), mdp.starts),
    )

    def run():
        criterion = "average" if discount is None else "discounted"
        model.solve(algorithm=algorithm, tolerance=accuracy, criterion=criterion, parallel=True)
        values = np.array(model.getValueVector())
        if discount is not None:
            return sign * _centred(mdp, discount, values)
        first = slice(0, mdp.starts[1])
        return sign * ((rewards[first] + matrix[first] @ values).max() - values[0])

    return run


def quantecon(mdp, discount, accuracy, method):
    from quantecon.markov import DiscreteDP

    sign, rewards = _rewards(mdp)
    positions = np.arange(mdp.choice_count) - mdp.starts[mdp.owners]
    model = DiscreteDP(rewards, sparse.csr_matrix(mdp.transitions), discount, mdp.owners, positions)
    model.solve("mpi", max_iter=1)  # compiles its kernels
    return lambda: sign * model.solve(method, epsilon=accuracy, max_iter=10**6).v[0]


def scipy_rvi(mdp, discount, accuracy):
    sign, rewards = _rewards(mdp)

    def run():
        values = np.zeros(mdp.state_count)
        while True:
            new = np.maximum.reduceat(rewards + mdp.transitions @ values, mdp.starts[:-1])
            change = new - values
            if np.ptp(change) <= accuracy:
                return sign * (change.min() + change.max()) / 2
            values = new - new[0]

    return run


_ = functools.partial
AVERAGE = {
    "Storm": [_(storm, sound=False), _(storm, sound=True)],
    "mdpsolver": [_(mdpsolver, algorithm="mpi"), _(mdpsolver, algorithm="vi")],
    "hiive": [_(hiive, method=None)],
}
DISCOUNTED = {
    "QuantEcon": [_(quantecon, method="mpi"), _(quantecon, method="pi")],
    "mdpsolver": [_(mdpsolver, algorithm="mpi"), _(mdpsolver, algorithm="vi")],
    "hiive": [_(hiive, method="ValueIteration")],
}


class Timing(NamedTuple):
    """A peer's best time. Without a `note` it finished, and was right; else it took longer."""

    seconds: float
    note: str = ""

    def __str__(self):
        if self.note == "timeout":
            return f"> {self.seconds:.3g}"
        return self.note or f"{self.seconds:.3g}"


def _child(pipe, setup, *arguments):
    run = setup(*arguments)
    pipe.send(None)
    began = time.perf_counter()
    value = run()
    pipe.send((time.perf_counter() - began, float(value)))


def time_peer(setups, mdp, discount, expected, accuracy, limit):
    """The quickest of a peer's configurations that gets within `accuracy` of `expected`."""
    context, timings = multiprocessing.get_context("spawn"), []
    for setup in setups:
        ours, theirs = context.Pipe()
        process = context.Process(target=_child, args=(theirs, setup, mdp, discount, accuracy))
        process.start()
        theirs.close()
        try:
            ours.recv()
            if ours.poll(limit):
                seconds, value = ours.recv()
                right = abs(value - expected) <= 2 * accuracy
                timings.append(Timing(seconds) if right else Timing(np.inf, "wrong"))
                limit = min(limit, timings[-1].seconds)
            else:
                timings.append(Timing(limit, "timeout"))
        except EOFError:
            timings.append(Timing(np.inf, "failed"))
        process.kill()
        process.join()
    return min(timings)

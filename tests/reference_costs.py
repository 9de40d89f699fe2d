"""Independent costs of a network: K-stop on a box, polling, and the untruncated optimum.

Nothing here calls the package. A network is read only for its rates, costs and edges.
"""

import math

import numba
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from tests.oracles import written_out
from tests.policies.reading import Paper

#: Value iteration on a box ends when its two bounds are this close, relatively.
BOX_RTOL = 1e-7
#: Boxes stop growing when the cost rises by less than this share: a thousandth of `solve`'s default.
SETTLED = 1e-6
#: Each side grows by this factor, which keeps the last box affordable with four queues.
FIRST_BOX, GROWTH = 6, 1.25
#: Steps between two looks at the bounds, and the limits at which to give up.
STEPS_PER_LOOK, MOST_STEPS, MOST_STATES = 50, 2_000_000, 10_000_000


def require_exponential(network):
    if any(len(point.service_phases) > 1 for point in network.demand_points):
        raise ValueError("this oracle needs exponential service")


def k_stop_cost(network, truncate, stops):
    """K-stop's average cost on the box, from the empty state at the first node."""
    require_exponential(network)
    model, paper, names = written_out(network, truncate), Paper(network), network.nodes
    states = [(names[0], (0,) * len(paper.points))]
    number, costs, entries = {states[0]: 0}, [], []
    for row, (name, jobs) in enumerate(states):  # the list grows as states are reached
        node = names.index(name)
        route = paper.route(node, jobs, stops)
        cost, moves = model[name, jobs][names[paper.toward(node, route[0] if route else node)]]
        costs.append(cost)
        for following, rate in moves.items():
            if following not in number:
                number[following] = len(states)
                states.append(following)
            entries.append((row, number[following], rate))
    rows, columns, rates = map(np.array, zip(*entries, strict=True))
    size = len(states)
    matrix = sparse.csr_array((rates, (rows, columns)), (size, size))
    count, part = csgraph.connected_components(matrix, connection="strong")
    if count - len(set(part[rows][part[rows] != part[columns]])) != 1:
        raise ValueError("the policy has several recurrent classes")
    # gain - Q bias = cost. The first state's bias is 0, so its column can hold the gain.
    minus_generator = (sparse.diags_array(matrix.sum(axis=1)) - matrix).tocsc()
    system = sparse.hstack([minus_generator[:, 1:], np.ones((size, 1))], format="csc")
    return float(linalg.spsolve(system, np.array(costs))[-1])


def polling_cost(network):
    """The exact average cost of exhaustive cyclic polling, with unlimited queues.

    This is the buffer occupancy method: follow the mean and covariance of the queue lengths around
    the tour until they repeat. The Fuhrmann-Cooper decomposition then gives each queue's mean as
    that of an M/G/1 queue, plus a term from the jobs that the server finds on arriving there.
    """
    paper = Paper(network)
    size, arrivals = len(paper.points), np.array(paper.lam, float)
    if size < 2 or paper.rho >= 1:
        raise ValueError("this oracle needs two or more demand points, and ρ < 1")
    service = np.array([sum(times) for times in paper.phases], float)
    square = service**2 + np.array([sum(t * t for t in times) for times in paper.phases], float)
    busy = arrivals * service
    period = service / (1 - busy)  # the busy period that one job starts
    period_variance = square / (1 - busy) ** 3 - period**2

    mean, covariance, before = np.zeros(size), np.zeros((size, size)), 0.0
    for _ in range(MOST_STEPS):
        jobs = busy + arrivals**2 * square / (2 * (1 - busy))
        for i in paper.points:
            if mean[i]:
                jobs[i] += (covariance[i, i] + mean[i] ** 2 - mean[i]) / (2 * mean[i])
            # Each job at i is replaced by the arrivals elsewhere during its busy period.
            others, visit = arrivals * (np.arange(size) != i), np.eye(size)
            visit[:, i] = others * period[i]
            noise = np.outer(others, others) * period_variance[i] + np.diag(others) * period[i]
            mean, covariance = visit @ mean, visit @ covariance @ visit.T + mean[i] * noise
            node, target = i, (i + 1) % size
            while node != target:
                hop = paper.toward(node, target)
                added, node = arrivals * float(paper.edge[node, hop]), hop
                mean, covariance = (
                    mean + added,
                    covariance + np.outer(added, added) + np.diag(added),
                )
        cost = float(np.array(paper.c, float) @ jobs)
        if abs(cost - before) <= 1e-14 * cost:
            return cost
        before = cost
    raise RuntimeError("the moments did not settle")


@numba.njit
def _step(values, out, costs, up, down, arrivals, services, ends, rates, total_rate):
    """One step of value iteration, by job vector and node. Returns the extreme residuals."""
    least, most = np.inf, -np.inf
    best = np.empty(values.shape[1])
    for x in range(len(values)):
        best[:] = 0.0
        for i in range(len(services)):
            best[i] = services[i] * (values[down[x, i], i] - values[x, i])
        for edge in range(len(rates)):
            a, b = ends[edge, 0], ends[edge, 1]
            best[a] = min(best[a], rates[edge] * (values[x, b] - values[x, a]))
        for node in range(len(best)):
            residual = costs[x] + best[node]
            for i in range(len(arrivals)):
                residual += arrivals[i] * (values[up[x, i], node] - values[x, node])
            out[x, node] = values[x, node] + residual / total_rate
            least, most = min(least, residual), max(most, residual)
    return least, most


def box_bounds(network, truncate, smaller=None):
    """Bounds on the optimum of a box by plain value iteration, and the values.

    `smaller`, the values of a smaller box, is only a starting point.
    """
    paper = Paper(network, float)
    shape = (truncate + 1,) * len(paper.points)
    jobs = np.indices(shape).reshape(len(shape), -1)
    units = np.eye(len(shape), dtype=int)[:, :, None]
    up, down = (
        np.column_stack([np.ravel_multi_index(jobs + step, shape, mode="clip") for step in steps])
        for steps in (units, -units)
    )
    rates = 1 / np.array(list(paper.edge.values()))
    total_rate = sum(paper.lam) + max(*paper.mu, *rates)
    model = (np.array(paper.c) @ jobs, up, down, np.array(paper.lam), np.array(paper.mu))
    model += (np.array(list(paper.edge)), rates, total_rate)
    if smaller is None:
        values = np.zeros((*shape, len(paper.nodes)))
    else:
        room = [(0, truncate + 1 - len(smaller))] * len(shape) + [(0, 0)]
        values = np.pad(smaller, room, "reflect", reflect_type="odd")
    values = values.reshape(-1, len(paper.nodes))
    spare = np.empty_like(values)
    for _ in range(MOST_STEPS // STEPS_PER_LOOK):
        for _ in range(STEPS_PER_LOOK):
            lower, upper = _step(values, spare, *model)
            values, spare = spare, values
        values -= values[0, 0]
        if upper - lower <= BOX_RTOL * lower:
            return lower, upper, values.reshape(*shape, -1)
    raise RuntimeError(f"value iteration did not converge on the box 0..{truncate}")


def optimal_interval(network, report=print):
    """An interval for the untruncated optimum. Only its lower end is proven.

    Lower end: a server on a box can copy any policy of the unlimited system, by imagining the jobs
    that were turned away. With exponential service its queues are then never longer, so a box's
    optimum is at most the true one. The least residual of value iteration bounds the box's optimum
    from below, up to floating-point rounding, which is not tracked.

    Upper end: an extrapolation. Boxes grow until the cost rises by under `SETTLED` of itself, and
    by at most half of the rise before (or by too little for `BOX_RTOL` to resolve). If the rises
    go on halving, all that remain add up to no more than the last, so that is added. A box that
    abandons a cheap queue does not pass for settled, since its cost rises in step with its size.
    """
    require_exponential(network)
    truncate, values, lowers = FIRST_BOX, None, []
    while len(network.nodes) * (truncate + 1) ** len(network.demand_points) <= MOST_STATES:
        lower, upper, values = box_bounds(network, truncate, values)
        report(f"  box 0..{truncate}: {lower:.9f} to {upper:.9f}")
        lowers.append(lower)
        if len(lowers) >= 3:
            earlier, rise = lowers[-2] - lowers[-3], upper - lowers[-2]
            if rise <= min(SETTLED * lower, max(earlier / 2, 2 * BOX_RTOL * lower)):
                return lower, upper + rise
        truncate = math.ceil(GROWTH * truncate)
    raise RuntimeError("the cost did not settle in any box that fits")

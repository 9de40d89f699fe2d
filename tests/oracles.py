"""Independent answers: the model written out state by state, a linear program, and a peer."""

import itertools

import numpy as np
from hiive.mdptoolbox.mdp import RelativeValueIteration
from scipy import optimize, sparse


def written_out(network, truncate):
    """{(node, levels): {action: (cost, {next state: rate})}}, straight from the definitions."""
    points, links = network.demand_points, {}
    for edge in network.edges:
        links[edge.source, edge.target] = edge.rate, edge.cost or 0
        if not edge.one_way:
            links[edge.target, edge.source] = edge.reverse_rate, edge.reverse_cost or 0
    counts = [len(point.service_phases) for point in points]
    limits = truncate if isinstance(truncate, list) else [truncate] * len(points)
    limits = [min(limit, p.capacity or limit) for limit, p in zip(limits, points, strict=True)]
    model = {}
    for node in network.nodes:
        for x in itertools.product(
            *(range(m * k + 1) for m, k in zip(limits, counts, strict=True))
        ):
            jobs = [(level + k - 1) // k for level, k in zip(x, counts, strict=True)]
            cost = sum(p.holding_cost * n for p, n in zip(points, jobs, strict=True))
            arrivals, service = {}, {}
            for i, point in enumerate(points):
                if jobs[i] < limits[i]:
                    arrivals[node, (*x[:i], x[i] + counts[i], *x[i + 1 :])] = point.arrival_rate
                if jobs[i] == point.capacity:
                    cost += point.arrival_rate * point.loss_cost
                if point.name == node and x[i]:
                    done = jobs[i] * counts[i] - x[i]
                    service[node, (*x[:i], x[i] - 1, *x[i + 1 :])] = point.service_phases[done]
            model[node, x] = {node: (cost, arrivals | service)}
            for (source, target), (rate, price) in links.items():
                if source == node:
                    model[node, x][target] = (cost + rate * price, arrivals | {(target, x): rate})
    return model


def linear_program(model):
    """The least average cost over all stationary flows."""
    number = {state: index for index, state in enumerate(model)}
    choices = [(state, *choice) for state in model for choice in model[state].values()]
    balance = sparse.lil_array((len(model) + 1, len(choices)))
    for column, (state, _, moves) in enumerate(choices):
        balance[len(model), column] = 1
        for following, rate in moves.items():
            balance[number[state], column] -= rate
            balance[number[following], column] += rate
    right = np.append(np.zeros(len(model)), 1)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog([c for _, c, _ in choices], A_eq=balance, b_eq=right, options=options)
    assert found.success
    return found.fun


def hiive(mdp):
    """The optimal average cost by mdptoolbox-hiive. States short of actions repeat their last."""
    counts = np.diff(mdp.starts)
    rows = [mdp.starts[:-1] + np.minimum(action, counts - 1) for action in range(counts.max())]
    lazy = sparse.identity(mdp.state_count) * 0.1
    matrices = [sparse.csr_matrix(0.9 * mdp.transitions[row] + lazy) for row in rows]
    rewards = -np.column_stack([mdp.payoffs[row] for row in rows])
    solver = RelativeValueIteration(
        matrices, rewards, epsilon=1e-9, max_iter=10**6, skip_check=True
    )
    solver.gamma = 1.0
    solver.run()
    assert solver.iter < 10**6
    return -solver.average_reward

"""The paper's algorithms read word for word, in exact fractions, sharing no code with the package."""

import itertools
from fractions import Fraction


class Paper:
    def __init__(self, network, number=lambda value: Fraction(str(value))):
        points, self.nodes = network.demand_points, range(len(network.nodes))
        self.points = range(len(points))
        self.phases = [[1 / number(rate) for rate in p.service_phases] for p in points]
        self.lam = [number(p.arrival_rate) for p in points]
        self.mu = [1 / sum(times) for times in self.phases]
        self.c = [number(p.holding_cost) for p in points]
        self.clusters = [p.cluster for p in points]
        self.rho = sum(a / m for a, m in zip(self.lam, self.mu, strict=True))
        self.edge = {}
        for e in network.edges:
            a, b = network.nodes.index(e.source), network.nodes.index(e.target)
            self.edge[a, b], self.edge[b, a] = 1 / number(e.rate), 1 / number(e.reverse_rate)
        self.far = {
            (a, b): 0 if a == b else self.edge.get((a, b), 10**9)
            for a in self.nodes
            for b in self.nodes
        }
        for via, a, b in itertools.product(self.nodes, repeat=3):
            self.far[a, b] = min(self.far[a, b], self.far[a, via] + self.far[via, b])

    def jobs(self, counts, done):
        return tuple(
            n - sum(times[:k]) * mu
            for n, k, times, mu in zip(counts, done, self.phases, self.mu, strict=True)
        )

    def toward(self, v, j):
        near = [w for w in self.nodes if (v, w) in self.edge]
        return v if v == j else min(near, key=lambda w: self.edge[v, w] + self.far[w, j])

    def fluid(self, v, x, s, t=0):
        """T, R and the time elapsed, by stop."""
        times, rewards, elapsed = [], [], []
        for before, j in itertools.pairwise((v, *s)):
            t += self.far[before, j]
            times.append((x[j] + self.lam[j] * t) / (self.mu[j] - self.lam[j]))
            rewards.append(self.c[j] * self.mu[j] * times[-1])
            t += times[-1]
            elapsed.append(t)
        return times, rewards, elapsed

    def psi(self, v, x, s, t=0):
        _, rewards, elapsed = self.fluid(v, x, s, t)
        return sum(rewards) / elapsed[-1]

    def gamma(self, v, x, s):
        times, rewards, _ = self.fluid(v, x, s)
        return sum(rewards) / sum(times) * self.rho

    def phi_beta(self, v, x, s):
        times, rewards, elapsed = self.fluid(v, x, s)
        beta = sum(rewards) / sum(times) * self.rho + self.c[v] * self.mu[v] * (1 - self.rho)
        return sum(rewards) / (elapsed[-1] + self.far[s[-1], v]), 0 if v in s else beta

    def shortlist(self, v, x, size, stratified):
        busy = v in self.points and x[v] > 0

        def rank(j):
            if j == v:
                return (not busy, -self.c[v] * self.mu[v] * busy)
            index = self.psi(v, x, (j,))
            return (not busy and index < self.gamma(v, x, (j,)), -index)

        ranked, chosen = sorted(self.points, key=rank), []
        for cluster in set(self.clusters) if stratified else ():
            quota = min(size, len(ranked)) // len(set(self.clusters))
            chosen += [j for j in ranked if self.clusters[j] == cluster][:quota]
        return (chosen + [j for j in ranked if j not in chosen])[:size]

    def route(self, v, x, stops, allowed=None):
        lengths = range(1, stops + 1)
        routes = [s for m in lengths for s in itertools.permutations(allowed or self.points, m)]
        routes = sorted(
            s for s in routes if s[0] != v and self.psi(v, x, s, 1) <= self.psi(v, x, s)
        )
        if v in self.points and x[v] > 0:
            pairs = {s: [self.phi_beta(v, x, s[: j + 1]) for j in range(len(s))] for s in routes}
            routes = [s for s in routes if all(phi >= beta for phi, beta in pairs[s])]
        else:
            starts = {s: (v, s[0])[: len(s)] for s in routes}
            routes = [
                s
                for s in routes
                if all(self.psi(w, x, s) >= self.gamma(w, x, s) for w in starts[s])
            ] or routes
        return max(routes, key=lambda s: self.psi(v, x, s), default=())

    def dvo(self, i, x):
        """Where DVO goes from demand point i after a job."""
        rate = [c * mu for c, mu in zip(self.c, self.mu, strict=True)]
        others = [j for j in self.points if j != i]
        top = {j: rate[j] * (x[j] + self.lam[j] * self.far[i, j]) for j in others}
        if x[i]:
            back = {j: (self.mu[j] - self.lam[j]) * self.far[j, i] for j in others}
            psi = {j: top[j] / (x[j] + self.mu[j] * self.far[i, j] + back[j]) for j in others}
            needed = {j: rate[j] * self.rho + rate[i] * (1 - self.rho) for j in others}
            return max(
                (j for j in others if rate[j] >= rate[i] and psi[j] >= needed[j]),
                key=psi.get,
                default=i,
            )
        phi = {j: top[j] / (x[j] + self.mu[j] * self.far[i, j]) for j in others}
        best = max(
            [j for j in others if phi[j] > rate[j] * self.rho] or others, key=phi.get, default=i
        )
        return best if x[best] > self.lam[best] * self.far[best, i] else i

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpsolve import InputError, State
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import levels_of
from tests import oracles
from tests.cases import load, networks, plants


def levels(network, state):
    return state.node, tuple(levels_of(dynamics(network), state.jobs, state.phases))


@given(networks(phases=2) | plants(), st.integers(0, 2))
def test_every_row_is_the_papers(network, truncate):
    mdp, model = network.to_mdp(truncate), oracles.written_out(network, truncate)
    states = [levels(network, state) for state in mdp.state_labels]
    assert sorted(states) == sorted(model)
    assert mdp.choice_count == sum(map(len, model.values()))
    for choice, (state, row) in enumerate(zip(mdp.owners, mdp.transitions.toarray(), strict=True)):
        cost, rates = model[states[state]][mdp.actions[choice]]
        moves = {states[j]: row[j] / mdp.time_step for j in np.flatnonzero(row) if j != state}
        assert moves == pytest.approx(rates)
        assert mdp.payoffs[choice] == pytest.approx(cost)


@given(networks(phases=2))
def test_w_follows_its_definition(network):
    plain, mdp = network.to_mdp(1), network.to_mdp(1, augmented=True)
    states = list(mdp.state_labels)

    def witnessed(state):
        number = network.node_index(state.node)
        return state.node if number < len(state.jobs) and state.jobs[number] == 0 else None

    for choice, target in zip(*mdp.transitions.nonzero(), strict=True):
        now, then = states[mdp.owners[choice]], states[target]
        assert then.last_emptied == (witnessed(then) or witnessed(now) or now.last_emptied)
    copies = len(network.demand_points)
    folded = mdp.transitions.toarray().reshape(copies, plain.choice_count, copies, -1).sum(axis=2)
    assert np.allclose(folded, plain.transitions.toarray())


@pytest.mark.parametrize("augmented", [False, True])
def test_states_and_indices_map_both_ways(augmented):
    states = load("machine_shop").to_mdp(2, augmented=augmented).state_labels
    assert [states.index(state) for state in states] == list(range(len(states)))
    assert states[-1][:3] == ("large tooling", (2, 2, 2), (0, 0, 0))
    assert State("hinge", (3, 0, 0)) not in states


def test_a_huge_truncation_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"needs about .* of memory"):
        load("four_points").to_mdp(10**6)

"""A model as Storm and PRISM list it, whichever their file format, and the MDP that it stands for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.formats.peers import from_rates
from mdpsolve.mdp.inputs import ROW_SUM_TOLERANCE
from mdpsolve.mdp.table import Model, timed, without_payoffs

#: In place of a name, for a question that needs no rewards. No name holds a space.
ANY_REWARD = "any reward"
#: Peak memory for each state, choice or transition, while a model is read.
BYTES_PER_ITEM = 60


def chosen_reward(names: Sequence[str], reward: str | None) -> int:
    """The place of the reward model that was asked for, or of the only one."""
    if reward == ANY_REWARD or (reward is None and len(names) < 2):
        return 0
    if not names:
        raise InputError("it has no reward model to choose with --reward")
    if reward not in names:
        shown = ", ".join(name or '"" (it has no name)' for name in names)
        raise InputError(f"choose one of its reward models, {shown}, with --reward")
    return names.index(str(reward))


@dataclass(frozen=True)
class Explicit:
    """Choices in order of state. With ``rates``, time is continuous and state rewards are for time."""

    rows: sparse.csr_array  # chances
    owners: Ints
    #: The distinct labels of actions, and by choice the place of its own.
    labels: Sequence[Any]
    codes: Ints
    #: By state and by choice, or None without a reward model.
    rewards: tuple[Floats, Floats] | None
    #: By choice, the rate at which it ends. It is infinite for one that takes no time.
    rates: Floats | None
    sets: Mapping[str, Any]

    def mdp(self, build: Callable[..., Model], maximize: bool) -> Model:
        """``build`` is the constructor of `MDP`."""
        rows, owners, codes, rates = self.rows, self.owners, self.codes, self.rates
        own, lump = self.rewards or (np.zeros(rows.shape[1]), np.zeros(len(owners)))
        if rates is not None:
            for choice in np.flatnonzero(~(rates >= 0)):
                raise InputError(f"state {owners[choice]}: its exit rate is {rates[choice]}")
            # What takes no time comes first, so a delay in the same state never ends.
            urgent = np.bincount(owners, np.isinf(rates), rows.shape[1]) > 0
            kept = np.flatnonzero(np.isinf(rates) | ~urgent[owners])
            rows, owners, codes, rates, lump = (x[kept] for x in (rows, owners, codes, rates, lump))
        # Several actions of a state may share a label. They are then told apart by position.
        keys = np.sort(owners * len(self.labels) + codes)
        actions = None if np.any(keys[1:] == keys[:-1]) else np.array(self.labels)[codes]
        arguments = {"transitions": rows, "states": owners, "actions": actions}
        payoffs, durations = lump + own[owners], None
        if rates is not None and np.isinf(rates).any():
            durations = 1 / np.where(rates > 0, rates, 1)  # at the rate 0, a state stays for ever
            payoffs = lump * (rates > 0) + own[owners] * durations
            stays = sparse.csr_array(
                (1.0 * (rates == 0), owners, np.arange(len(owners) + 1)), rows.shape
            )
            arguments["transitions"] = sparse.diags_array(1.0 * (rates > 0)) @ rows + stays
        elif rates is not None:
            sums = rows.sum(axis=1)
            for choice in np.flatnonzero((rates > 0) & ~(abs(sums - 1) <= ROW_SUM_TOLERANCE)):
                raise InputError(f"state {owners[choice]}: its chances sum to {sums[choice]:.9g}")
            arguments = from_rates(sparse.diags_array(rates) @ rows, owners, actions)
            payoffs = lump * rates + own[owners]
        arguments["rewards" if maximize else "costs"] = payoffs
        mdp = timed(build(**arguments, state_sets=self.sets), durations)
        return mdp if self.rewards else without_payoffs(mdp)

"""A model as Storm and PRISM list it, whichever their file format, and the MDP that it stands for."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, first_true
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.mdp.choices import Model, timed, without_payoffs
from mdpsolve.mdp.formats.peers import from_rates
from mdpsolve.mdp.inputs import ROW_SUM_TOLERANCE

#: In place of a name, for a question that needs no rewards. No name holds a space.
ANY_REWARD = "any reward"
#: Peak memory for each state, choice or transition, while a model is read.
BYTES_PER_ITEM = 60


def export_advice(path: PathLike) -> str | None:
    """How to get a file that can be read, if this is named as another of Storm's or PRISM's."""
    name = os.path.basename(path)
    stem, ending = os.path.splitext(re.sub(r"(?i)\.(gz|xz|bz2)$", "", name))
    storm = "--buildfull --buildchoicelab --exportbuild model.umb"
    match ending.lower():
        case ".prism" | ".pm" | ".nm" | ".sm":
            by_storm = f"storm --prism {name} --prismcompat {storm}"
            command = f"prism {name} -exportmodel model.umb, or with {by_storm}"
        case ".ma":
            command = f"storm --prism {name} {storm}"
        case ".jani":
            command = f"storm --jani {name} {storm}"
        case ".tra" | ".lab" | ".sta" | ".srew" | ".trew":
            command = f"prism -importmodel {stem}.all -exportmodel model.umb"
        case _:
            return None
    return f"mdpsolve reads Storm's and PRISM's models as UMB or DRN; export this with {command}"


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
    #: The states that may have no transition. In any other, that is a fault of the file.
    deadlocks: Ints
    #: What the file says, if its reader does not.
    maximize: bool = False

    def _with_loops(self) -> "Explicit":
        """A deadlock stays where it is, and goes on earning its state's reward, as in both tools."""
        size = self.rows.shape[1]
        moves = np.bincount(self.owners, np.diff(self.rows.indptr), size)
        stuck = self.deadlocks[moves[self.deadlocks] == 0]
        if not (count := len(stuck)):
            return self
        kept = np.flatnonzero(~np.isin(self.owners, stuck))
        order = np.argsort(np.append(self.owners[kept], stuck), kind="stable")

        def extended(by_choice: Any, added: Any) -> Any:
            return np.append(by_choice[kept], np.broadcast_to(added, count))[order]

        loops = sparse.csr_array((np.ones(count), stuck, np.arange(count + 1)), (count, size))
        named = any(isinstance(label, str) for label in self.labels)
        return replace(
            self,
            rows=sparse.vstack([self.rows[kept], loops], format="csr")[order],
            owners=extended(self.owners, stuck),
            labels=[*self.labels, "end" if named else 0],
            codes=extended(self.codes, len(self.labels)),
            rewards=self.rewards and (self.rewards[0], extended(self.rewards[1], 0.0)),
            rates=None if self.rates is None else extended(self.rates, 0.0),
            sets={"deadlock": stuck, **self.sets},
        )

    def mdp(self, build: Callable[..., Model], maximize: bool) -> Model:
        """``build`` is the constructor of `MDP`."""
        if (whole := self._with_loops()) is not self:
            return whole.mdp(build, maximize)
        rows, owners, codes, rates = self.rows, self.owners, self.codes, self.rates
        own, lump = self.rewards or (np.zeros(rows.shape[1]), np.zeros(len(owners)))
        if rates is not None:
            if (choice := first_true(~(rates >= 0))) is not None:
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
            ends = np.sign(rates)  # the chance that a choice ends
            payoffs = lump * ends + own[owners] * durations
            stays = sparse.csr_array((1 - ends, owners, np.arange(len(owners) + 1)), rows.shape)
            arguments["transitions"] = sparse.diags_array(ends) @ rows + stays
        elif rates is not None:
            sums = rows.sum(axis=1)
            faulty = (rates > 0) & ~(abs(sums - 1) <= ROW_SUM_TOLERANCE)
            if (choice := first_true(faulty)) is not None:
                raise InputError(f"state {owners[choice]}: its chances sum to {sums[choice]:.9g}")
            arguments = from_rates(sparse.diags_array(rates) @ rows, owners, actions)
            payoffs = lump * rates + own[owners]
        arguments["rewards" if maximize else "costs"] = payoffs
        mdp = timed(build(**arguments, state_sets=self.sets), durations)
        return mdp if self.rewards else without_payoffs(mdp)

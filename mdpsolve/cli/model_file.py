"""Which kind of model a file holds, and reading it once."""

import contextlib
import functools
from pathlib import Path
from typing import Any, NamedTuple

import mdpsolve
from mdpsolve._core.budget import Budget, finite
from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import format_of, is_archive
from mdpsolve._core.files.disk import about, is_spreadsheet, storm_format
from mdpsolve._core.spreadsheets.sheet import Sheet, split_sheet_name
from mdpsolve.evaluation.kinds import model_from
from mdpsolve.mdp.formats.explicit import ANY_REWARD, export_advice
from mdpsolve.mdp.formats.long_table import from_sheet, has_next_states, table_sheet
from mdpsolve.mdp.formats.npz import read_mdp
from mdpsolve.mdp.model import MDP

#: With this little time, a solve returns its first bounds.
_LEAST_SECONDS = 1e-3


class Loaded(NamedTuple):
    """A model of any kind, a table's states that end the process, and the time that is left."""

    problem: Any
    ends: str
    time_limit: float | None


def _outcome_sheet(model: Path, budget: Budget) -> Sheet | None:
    """The cells of a spreadsheet, if it is a table of outcomes."""
    try:
        sheet = table_sheet(model, budget)
        is_blank_workbook = sheet.separator is None and not sheet.filled_rows(1)
        return sheet if not is_blank_workbook and has_next_states(sheet) else None
    except InputError as error:
        with contextlib.suppress(InputError):  # a model file may have any name
            model_from(model)
            return None
        if "which sheet" in str(error):
            raise InputError(f"{error}. For a line's tables, use mdpsolve import {model}") from None
        raise


def _time_left(budget: Budget) -> float | None:
    return finite(max(budget.time_limit - budget.seconds, min(budget.time_limit, _LEAST_SECONDS)))


def load_model(
    model: Path, reward: str | None, maximize: bool, rescale: bool, unpaid: bool, budget: Budget
) -> Loaded:
    """Read any model. An MDP is read within the ``budget``, and its time counts."""
    if advice := export_advice(model):
        raise InputError(f"{model}: {advice}")
    if model.suffix.lower() == ".npz" or storm_format(model) or is_archive(model):
        if unpaid and reward is None and storm_format(model):
            reward = ANY_REWARD
        build = functools.partial(MDP, rescale=rescale)
        mdp = read_mdp(build, model, reward, maximize or None, budget)
        return Loaded(mdp, "", _time_left(budget))
    is_table = is_spreadsheet(model) and Path(split_sheet_name(model)[0]).is_file()
    if is_table and (sheet := _outcome_sheet(model, budget)) is not None:
        if reward is not None:
            raise InputError(f"{model}: --reward is for DRN and UMB; a table has one payoff")
        mdp, ends = from_sheet(MDP, sheet, maximize or None, rescale)
        return Loaded(mdp, some(list(map(str, ends))), _time_left(budget))
    if reward or maximize or rescale:
        raise InputError(f"{model}: --reward, --maximize and --rescale are for DRN, UMB and tables")
    return Loaded(model_from(model), "", finite(budget.time_limit))


def load_result(file: Path) -> tuple[Any, Any]:
    """A saved optimum, after its model. That is None for an event model with Python functions."""
    from mdpsolve.optimum.events.result import load_proven, model_of

    if format_of(file) != "mdpsolve-event-result":
        return (optimum := mdpsolve.Optimum.load(file)).network, optimum
    solution = load_proven(file)
    with about(file):
        return model_of(solution), solution

"""The saved recommendation: a model, a policy and its figures. See docs/formats.md."""

import json
import math
from typing import Any, Literal

from mdpsolve._core.budget import Stop
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import write_archive
from mdpsolve._core.files.disk import PathLike, about
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.learning.network.sheet import WholeSheet, shown
from mdpsolve.learning.network.shortening import Shortening
from mdpsolve.learning.network.trial import Trial
from mdpsolve.models.network.model_file import to_document
from mdpsolve.models.network.network import description
from mdpsolve.optimum.proof.network.certificate import Proof
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.stored import FORMAT, VERSION, policy_parts, read_recommended
from mdpsolve.simulation.performance import CostParts, QueueMeans, SimulatedQueue, TimeShares


class _Queue(Schema):
    """A queue that admitted nothing has no times."""

    name: str
    mean_jobs: float
    mean_sojourn_time: float | None
    mean_waiting_time: float | None
    lost_share: float
    sojourn_quantiles: dict[str, float | None] | None = None


class _Figures(Schema):
    average_cost: float
    half_width: float | None
    lower: float
    upper: float | None
    lower_proof: Proof
    method: Literal["table", "learned"]
    policies: tuple[Entry, ...]
    sheet: WholeSheet
    costs: CostParts
    queues: tuple[QueueMeans, ...]
    shares: TimeShares
    stop: Stop | None
    advice: str | None
    seed: int
    steps: int
    seconds: float
    measured: Trial | None = None
    fixed_times: Trial | None = None
    worth_shortening: tuple[Shortening, ...] = ()


def write_recommendation(policy: Policy, figures: dict[str, Any], path: PathLike) -> None:
    """Write a policy, and the other fields of a `Recommendation` as plain values."""
    fields, arrays = policy_parts(policy)
    header = {"model": to_document(description(policy.network)), "policy": fields}
    header["figures"] = json.loads(json.dumps(figures), parse_constant=lambda _: None)
    header["figures"]["sheet"] = header["figures"]["sheet"]["_whole"]
    for entry in header["figures"]["policies"]:  # a network has neither
        del entry["variables"], entry["events"]
    write_archive(path, FORMAT, VERSION, header, arrays)


def _with_queues(fields: dict[str, Any]) -> Any:
    """A queue's figures become its own type, in which a missing time is NaN."""
    if not {"mean_sojourn_time", "lost_share"} <= fields.keys():
        return fields
    queue = dict(parse(_Queue, fields))
    quantiles = queue.pop("sojourn_quantiles")
    means: Any = {key: math.nan if x is None else x for key, x in queue.items()}
    if quantiles is None:
        return QueueMeans(**means)
    return SimulatedQueue(**means, sojourn_quantiles=quantiles)


def read_recommendation(path: PathLike) -> dict[str, Any]:
    """Read the fields of a `Recommendation`."""
    policy, header = read_recommended(path)
    with about(path):
        fields = json.loads(json.dumps(header.get("figures")), object_hook=_with_queues)
        figures = parse(_Figures, fields)
        trials = list(filter(None, [figures.measured, figures.fixed_times]))
        runs = [run for each in trials for run in (each.recommended, each.sheet, *each.practices)]
        if len({len(each.practices) for each in trials}) > 1 or any(
            len(run.queues) != len(policy.network.demand_points) for run in runs
        ):
            raise InputError("the measured figures do not fit their network")
    return dict(figures, policy=policy, sheet=shown(figures.sheet))

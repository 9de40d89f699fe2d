"""The saved recommendation: a model, a policy and its figures. See docs/formats.md."""

import json
import math
from typing import Any, Literal

from mdpsolve._core.budget import Stop
from mdpsolve._core.files.archive import write_archive
from mdpsolve._core.files.disk import PathLike, about
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.learning.network.sheet import RuleSheet
from mdpsolve.models.network.model_file import to_document
from mdpsolve.models.network.network import description
from mdpsolve.optimum.proof.network.certificate import Proof
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.stored import FORMAT, VERSION, policy_parts, read_recommended
from mdpsolve.simulation.performance import CostParts, QueueMeans, TimeShares


class _Queue(Schema):
    """A queue that admitted nothing has no times."""

    name: str
    mean_jobs: float
    mean_sojourn_time: float | None
    mean_waiting_time: float | None
    lost_share: float


class _Figures(Schema):
    average_cost: float
    half_width: float | None
    lower: float
    upper: float | None
    lower_proof: Proof
    method: Literal["table", "learned"]
    policies: tuple[Entry, ...]
    sheet: RuleSheet
    costs: CostParts
    queues: tuple[_Queue, ...]
    shares: TimeShares
    stop: Stop | None
    advice: str | None
    seed: int
    steps: int
    seconds: float


def write_recommendation(policy: Policy, figures: dict[str, Any], path: PathLike) -> None:
    """Write a policy, and the other fields of a `Recommendation` as plain values."""
    fields, arrays = policy_parts(policy)
    header = {"model": to_document(description(policy.network)), "policy": fields}
    header["figures"] = json.loads(json.dumps(figures), parse_constant=lambda _: None)
    for entry in header["figures"]["policies"]:  # a network has neither, and version 1 lacks them
        del entry["variables"], entry["events"]
    write_archive(path, FORMAT, VERSION, header, arrays)


def read_recommendation(path: PathLike) -> dict[str, Any]:
    """Read the fields of a `Recommendation`."""
    policy, header = read_recommended(path)
    with about(path):
        figures = parse(_Figures, header.get("figures"))
    queues: Any = (
        {key: math.nan if x is None else x for key, x in queue} for queue in figures.queues
    )
    return dict(figures, policy=policy, queues=tuple(QueueMeans(**queue) for queue in queues))

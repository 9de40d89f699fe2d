"""Policies as they are kept in an archive: some fields of its header, and some arrays."""

import dataclasses
from typing import Any, Literal

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive, check_format, format_of, open_archive
from mdpsolve._core.files.disk import PathLike
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.models.network.model_file import arguments
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.index import Indexed
from mdpsolve.policies.network.learned.plans import Plans
from mdpsolve.policies.network.learned.policy import Learned
from mdpsolve.policies.network.learned.sheet import Sheet, SheetPolicy
from mdpsolve.policies.network.learned.values import Values
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.polling.controller import Controller
from mdpsolve.policies.network.polling.sequence import OPTIMISED, VisitSequence, check_tour
from mdpsolve.policies.network.registry import built_in
from mdpsolve.policies.network.tabular import Fallback, TabularActions, TabularPolicy, actions_of

FORMAT, VERSION = "mdpsolve-recommendation", 2
WHAT = "a policy saved by mdpsolve recommend"
Arrays = dict[str, Any]


class StoredFallback(Schema):
    """A `Fallback`, in a header."""

    tour: list[int]
    weights: list[float]
    slopes: list[float]
    threshold: float
    tolled: bool = False


class _Stored(Schema):
    kind: Literal["table", "learned", "index", "sheet", "sequence", "heuristic"]
    name: str | None = None
    guard: int | None = None
    fallback: StoredFallback | None = None
    most_cost: float | None = None
    gain: float = 0.0
    sheet: Sheet | None = None


def region_arrays(name: str, region: Region | None) -> Arrays:
    """What `read_region` reads."""
    parts = () if region is None else ("axes", "rows", "lengths")
    return {f"{name}_{part}": getattr(region, part) for part in parts}


def read_region(archive: Archive, name: str, network: Network) -> Region:
    """The region whose arrays begin with ``name``."""
    axes, rows = archive.array(f"{name}_axes", "iu", 1), archive.array(f"{name}_rows", "iu", 2)
    if len(axes) != len(network.demand_points):
        raise InputError(f"{name}_axes does not list the model's demand points")
    region = Region(axes, rows, archive.array(f"{name}_lengths", "iu", 1))
    if np.any(region.tops > dynamics(network).tops):
        raise InputError(f"the {name} table goes beyond a queue's capacity")
    return region


def _prefixed(prefix: str, parts: Any) -> Arrays:
    fields = {} if parts is None else vars(parts)
    return {f"{prefix}_{name}": part for name, part in fields.items() if np.ndim(part)}


def _whole(archive: Archive, name: str, axes: int = 1) -> Ints:
    return np.ascontiguousarray(archive.array(name, "iu", axes), np.int64)


def tabular_parts(policy: TabularPolicy) -> tuple[dict[str, Any] | None, Arrays]:
    """A solved policy's fallback, and its arrays."""
    table = actions_of(policy)
    arrays = {"policy_actions": table.actions} | region_arrays("policy", table.region)
    fields = {} if table.fallback is None else vars(table.fallback)
    fallback = {key: np.asarray(value).tolist() for key, value in fields.items()} or None
    return fallback, arrays | _prefixed("mode", table.controller)


def read_tabular(
    archive: Archive, network: Network, stored: StoredFallback | None
) -> TabularPolicy:
    """The policy of these `tabular_parts`."""
    fallback, controller = None, None
    if stored is not None:
        tour, weights, slopes = map(np.array, (stored.tour, stored.weights, stored.slopes))
        fallback = Fallback(tour, weights, slopes, stored.threshold, stored.tolled)
    region = read_region(archive, "policy", network) if "policy_axes" in archive.names else None
    if "mode_nodes" in archive.names:
        controller = Controller(
            _whole(archive, "mode_nodes"),
            archive.array("mode_serves", "b", 1),
            _whole(archive, "mode_actions"),
            _whole(archive, "mode_following", 2),
        )
    actions = archive.array("policy_actions", "u", 2)
    return TabularPolicy(network, TabularActions(region, actions, fallback, controller))


def policy_parts(policy: Policy) -> tuple[dict[str, Any], Arrays]:
    """The header's field ``policy``, and the arrays, for any policy that `recommend` returns."""
    if isinstance(policy, Guarded):
        fields, arrays = policy_parts(policy.inner)
        return fields | {"guard": policy.limit}, arrays
    if isinstance(policy, TabularPolicy):
        fallback, arrays = tabular_parts(policy)
        return {"kind": "table", "fallback": fallback}, arrays
    if isinstance(policy, Learned):
        values = policy.values
        arrays = _prefixed("plan", policy.plans) | {"resting": policy.resting}
        numbers = {} if values is None else {"most_cost": values.most_cost, "gain": values.gain}
        return {"kind": "learned", **numbers}, arrays | _prefixed("value", values)
    if isinstance(policy, Indexed):
        return {"kind": "index"}, {"constants": policy.constants}
    if isinstance(policy, SheetPolicy):
        return {"kind": "sheet", "sheet": vars(policy.sheet)}, {}
    if isinstance(policy, VisitSequence):
        return {"kind": "sequence"}, {"sequence": policy.tour}
    return {"kind": "heuristic", "name": policy.name}, {}


def _learned(archive: Archive, network: Network, stored: _Stored) -> Learned:
    plans = Plans(*(_whole(archive, f"plan_{name}") for name in ("tour", "aims", "parents")))
    values = None
    if stored.most_cost is not None:
        values = Values(
            archive.array("value_scales", "f", 1).astype(float),
            _whole(archive, "value_pairs", 2),
            archive.array("value_weights", "f", 3),
            _whole(archive, "value_tops"),
            stored.most_cost,
            stored.gain,
        )
    return Learned(network, plans, _whole(archive, "resting"), values)


def _unguarded(archive: Archive, network: Network, stored: _Stored) -> Policy:
    if stored.kind == "table":
        return read_tabular(archive, network, stored.fallback)
    if stored.kind == "learned":
        return _learned(archive, network, stored)
    if stored.kind == "index":
        return Indexed(network, archive.array("constants", "f", 1).astype(float))
    if stored.kind == "sheet" and stored.sheet:
        return SheetPolicy(network, stored.sheet)
    if stored.kind == "sheet":  # version 1 names the same sheet among its figures
        return _sheet_in(archive, network).inner
    if stored.kind == "sequence":
        tour = _whole(archive, "sequence")
        if set(tour.tolist()) != set(range(len(network.arrival_rates))):
            raise InputError("the polling sequence does not fit its network")
        check_tour(dynamics(network), tour)
        return VisitSequence(network, tour, OPTIMISED)
    if (make := built_in(stored.name or "")) is None:
        raise InputError(f"policy: {stored.name!r} is not a built-in heuristic")
    return make(network)


def read_recommended(path: PathLike) -> tuple[Policy, dict[str, Any]]:
    """A recommendation's policy, and the other fields of its header."""
    with open_archive(path, WHAT) as archive:
        header = check_format(archive.header(), FORMAT, VERSION, WHAT)
        network = Network(**arguments(header.pop("model")))
        stored = parse(_Stored, header.pop("policy"))
        policy = _unguarded(archive, network, stored)
        return policy if stored.guard is None else Guarded(network, policy, stored.guard), header


def sheet_policy(network: Network, fields: dict[str, Any]) -> Guarded:
    """The policy of a recommendation's ``sheet``, on any network with its demand points."""
    own = {key.name: fields[key.name] for key in dataclasses.fields(Sheet) if key.name in fields}
    stored = parse(_Stored, {"kind": "sheet", "sheet": own, "guard": fields.get("limit")})
    sheet, points = stored.sheet, network.nodes[: len(network.demand_points)]
    if sheet is None or set(sheet.ranking) != set(points):
        raise InputError("the rule sheet is for another model: its demand points differ")
    places = network.nodes if network.interrupt_switches else points
    sheet = dataclasses.replace(
        sheet,
        zones={place: zone for place, zone in sheet.zones.items() if place in places},
        wait_at=tuple(place for place in sheet.wait_at if place in places),
    )
    return Guarded(network, SheetPolicy(network, sheet), stored.guard)


def _sheet_in(archive: Archive, network: Network) -> Guarded:
    figures = check_format(archive.header(), FORMAT, VERSION, WHAT).get("figures")
    if not (isinstance(figures, dict) and isinstance(figures.get("sheet"), dict)):
        raise InputError("it holds no rule sheet")
    return sheet_policy(network, figures["sheet"])


def read_sheet(network: Network, path: PathLike) -> Policy:
    """`sheet_policy` for a saved recommendation."""
    with open_archive(path, WHAT) as archive:
        return _sheet_in(archive, network)


def is_recommendation(path: PathLike) -> bool:
    """Whether an archive is one."""
    return format_of(path) == FORMAT

"""The words that several pictures of a network share."""

from mdpsolve.models.network.network import Network
from mdpsolve.models.network.states.state_space import describe_limits
from mdpsolve.plots.style import literal


def node_name(network: Network, node: int) -> str:
    """A node's name for a picture, with its position if shortening makes it look like another's."""
    names = [literal(name) for name in network.nodes]
    return f"{names[node]} ({node + 1})" if names.count(names[node]) > 1 else names[node]


def box_note(truncate: int | tuple[int, ...] | None) -> str:
    """A further line for a title, if the picture is of a truncated system."""
    return "" if truncate is None else f"\nwith {describe_limits(truncate)}"

"""What to do after each region: a decision that reads what is known, and changes nothing.

Regions can close the interval, but only if the likely states fit. Marginals and polling rules work
at any size, and leave a gap. So regions get a trial, and are given up early if they lag.
"""

from typing import Literal, NamedTuple

from mdpsolve.models.spaces.growth import USUAL, Attempt

#: Marginals and polling rarely come closer than this, so regions that have are left alone.
CLOSE = 0.05
#: The trial is this share of the time. Regions keep the rest if they then prove both a gap below
#: the second figure and the upper bound.
TRIAL_SHARE, PROMISING = 0.3, 0.25
#: Where marginals and polling leave more than that gap, as with fast switching, it is the upper
#: bound that is loose. Only regions can mend that, so they get up to this share.
LONGER_SHARE = 0.85
#: One problem on a slightly larger region takes about this share of the last region's time.
LEAST_TIME = 0.8
#: Regions that are not close by this many states will take long, so the quick bounds come first.
SLOW_STATES = 4_000_000


#: After any of the last three, the question is put again.
Move = Literal["grow", "give up", "quick bounds", "rehearse", "best bounds"]


class Known(NamedTuple):
    """Where a solve stands."""

    last: Attempt
    states: int  # of the last region
    gap: float  # narrower than the last region's, if other bounds have come since
    seconds: float
    time_limit: float
    regions_only: bool
    region_proves_upper: bool
    arriving: bool  # whether the regions' lower bound meets the upper if it rises as much again
    has_quick_bounds: bool
    rehearsed: bool
    has_best_bounds: bool


def next_move(known: Known) -> Move:
    """The first of these rules that applies."""
    last, slow = known.last, known.states >= SLOW_STATES
    in_time = known.seconds + LEAST_TIME * last.seconds < known.time_limit
    grow_if_time: Move = "grow" if in_time else "give up"
    next_ends = known.seconds + USUAL * last.seconds
    if last.gap < CLOSE or known.regions_only or known.has_best_bounds:
        return grow_if_time

    # The trial. Bounds that are found only because it has failed do not count toward passing it.
    if slow and not known.has_quick_bounds:
        return "quick bounds"
    trial_gap = known.gap if slow and not known.rehearsed else last.gap
    if known.region_proves_upper and trial_gap < PROMISING:
        return grow_if_time
    if next_ends < TRIAL_SHARE * known.time_limit:
        return "grow"

    # It has failed, so see what the other bounds can do.
    if not known.has_quick_bounds:
        return "quick bounds"
    if not known.arriving and not known.rehearsed:
        return "rehearse"
    if known.arriving or known.gap < CLOSE:
        return grow_if_time
    if known.gap > PROMISING and next_ends < LONGER_SHARE * known.time_limit:
        return "grow"
    return "best bounds"

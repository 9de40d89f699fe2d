"""What a column's heading may mean. Where it has two meanings, nothing here picks one."""

import re
import unicodedata
from typing import Literal, NamedTuple

from mdpsolve._core.spreadsheets.layout import respelt
from mdpsolve._core.spreadsheets.times import UNITS, plain_unit


class Meaning(NamedTuple):
    """What a column holds. A table needs one column for each ``role``, which may take two forms."""

    role: str
    dimension: Literal["time", "per time", None]
    description: str


MEANINGS = {
    "name": Meaning("name", None, "the product's name"),
    "arrival_rate": Meaning("demand", "per time", "a RATE: jobs that arrive"),
    "interarrival_time": Meaning("demand", "time", "a TIME: the mean between arrivals"),
    "service_time": Meaning("processing", "time", "a TIME: the mean to process a job"),
    "service_rate": Meaning("processing", "per time", "a RATE: jobs processed"),
    "service_phases": Meaning("phases", "per time", "a count beside a mean; alone, their RATES"),
    "holding_cost": Meaning("holding", "per time", "the cost of holding a job"),
    "capacity": Meaning("capacity", None, "the most jobs present; a blank is unlimited"),
    "loss_cost": Meaning("loss", None, "the cost of a lost job; a blank is 0"),
    "order_size": Meaning("size", None, "the units in an order; a job is a whole order"),
    "cluster": Meaning("cluster", None, "the product's family"),
    "setup_time": Meaning("setup", "time", "a TIME: the mean to change over"),
    "setup_rate": Meaning("setup", "per time", "a RATE: changeovers completed"),
    "setup_cost": Meaning("setup cost", None, "the cost of a changeover; a blank is 0"),
    "from": Meaning("from", None, "the product before a changeover"),
    "to": Meaning("to", None, "the product after it"),
}
#: The meanings of the columns that hold names, and not figures.
LABELS = ("name", "cluster", "from", "to")

_PRODUCT = "(product|item|part|sku|article|material|job|queue|demand point)"
_DEMAND = "(demand|arrivals?|orders?|sales)"
_SERVICE = "(service|processing|process|proc|production|prod|cycle|run|machining|operation)"
_SETUP = "(set ?ups?|change ?overs?|switch(ing| ?over)?)"
_TIME = "(times?|duration)"
_UNITS = "units|pieces|pcs|items|parts"
_COST = "(costs?|penalty)"
Patterns = dict[str, tuple[str, ...]]
_SETUPS: Patterns = {
    f"{_SETUP} {_TIME}": ("setup_time",),
    f"{_SETUP} rate|tau|τ": ("setup_rate",),
    f"{_SETUP} {_COST}": ("setup_cost",),
    _SETUP: ("setup_time", "setup_rate", "setup_cost"),
}
_NAME = f"{_PRODUCT}s?( (name|id|code|no|number|type))?|name|id|code"
_PLACE = "(sites?|locations?|customers?|clients?|machines?|assets?|places?|towns?|city|stations?)"
_CALLS = "(calls?|call ?outs?|requests?|tickets?|faults?|failures?|breakdowns?|incidents?|visits?)"
_REPAIR = "(repair|visit|call|job|work|on ?site)"
_TRAVEL = "(travel(l?ing)?|driv(e|ing)|trip|journey)"
_FAMILY = "(family|group)"
#: Headings that count only where no other column has their role, as in field service: a factory's
#: table may well have a site or a repair time beside its products and their processing.
_LOOSE: Patterns = {
    f"{_PLACE}( (name|id|code|no|number))?": ("name",),
    f"((service|repair) )?({_CALLS}|jobs|repairs|work orders)( rate)?": ("arrival_rate",),
    f"mtbf|{_TIME} between {_CALLS}": ("interarrival_time",),
    f"mttr|{_REPAIR} {_TIME}|time (on site|to repair)": ("service_time",),
    "repair rate": ("service_rate",),
    f"(down ?time|outage) {_COST}|cost of (down ?time|waiting|delay)": ("holding_cost",),
    f"(colou?r|{_SETUP}) {_FAMILY}": ("cluster",),
    f"{_TRAVEL}( {_TIME})?": ("setup_time",),
    f"{_TRAVEL} {_COST}": ("setup_cost",),
    f"(product )?{_FAMILY}": ("name",),  # of changeovers: among products, it is the cluster
}
#: The headings of a table of products. A unit may settle which of several meanings holds.
PRODUCTS: Patterns = {
    _NAME: ("name",),
    f"{_DEMAND}( rate)?|lambda|λ": ("arrival_rate",),
    f"inter ?arrival( {_TIME})?|{_TIME} between {_DEMAND}": ("interarrival_time",),
    f"{_DEMAND} {_TIME}": ("interarrival_time", "ignore"),
    f"{_SERVICE} {_TIME}": ("service_time",),
    f"{_SERVICE} (rate|speed)|throughput|mu|μ": ("service_rate",),
    f"{_SERVICE}|speed|output": ("service_time", "service_rate"),
    f"({_SERVICE} )?phases": ("service_phases",),
    f"(inventory )?(holding|hold|carrying)( {_COST})?( rate)?"
    f"|(inventory|storage|waiting|delay|backlog) {_COST}": ("holding_cost",),
    "((buffer|queue|storage) )?capacity|buffer( size| limit)?|queue limit"
    "|max(imum)? (jobs|queue|queue length|buffer|wip)": ("capacity",),
    f"(loss|lost( (sales?|jobs?|orders?))?|rejection|overflow) {_COST}": ("loss_cost",),
    "loss|penalty|lost sales?": ("loss_cost", "ignore"),
    f"order (size|quantity|qty)|({_UNITS}|quantity|qty) per (order|job)": ("order_size",),
    "cluster|(product )?(family|group)": ("cluster",),
    **_SETUPS,
    _TIME: ("service_time", "setup_time", "interarrival_time", "ignore"),
    "rate": ("arrival_rate", "service_rate", "ignore"),
    "(unit )?costs?|c": ("holding_cost", "ignore"),
    **_LOOSE,
}
_END = f"({_PRODUCT}|{_FAMILY}|{_PLACE})"
#: The headings of a list of changeovers.
CHANGEOVERS: Patterns = {
    f"(from|source|origin|previous|before)( {_END})?|{_END} from": ("from",),
    f"(to|target|destination|next|after)( {_END})?|{_END} to": ("to",),
    _NAME: ("name",),
    **_SETUPS,
    _TIME: ("setup_time",),
    "rate": ("setup_rate",),
    _COST: ("setup_cost",),
    "value|": ("setup_time", "setup_rate", "setup_cost"),
    **{pattern: m for pattern, m in _LOOSE.items() if m[0] in ("name", "setup_time", "setup_cost")},
}
#: By code, a currency's sign, if a cell may have one.
CURRENCIES = {"EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥", "INR": "₹"}
CURRENCIES |= dict.fromkeys(["USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN"], "$")
CURRENCIES |= dict.fromkeys(["CHF", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "ZAR", "BRL"], "")
_MONEY = {code.lower(): code for code in CURRENCIES}
_MONEY |= {"euro": "€", "euros": "€", "dollar": "$", "dollars": "$"}
#: Words that change no number. A batch or a kilogram would, if another column counted pieces.
_HARMLESS = re.compile(
    "mean|average|avg|expected|in|of|a|an|the|and|per|each|1|units?|pcs?|pieces?|jobs?|items?"
    f"|parts?|orders?|setup|changeover|trip|repairs?|{_CALLS}|{'|'.join(_MONEY)}"
)
#: What a column counts, or is the time or cost of.
Counted = Literal["order", "job", "unit"]
_UNIT = "units?(?! (of )?time)|pcs?|pieces?|items?|parts?|each"
_COUNTED: dict[Counted, str] = {"order": "orders?", "job": "jobs?", "unit": _UNIT}
#: A longer text is a remark, and not a heading.
_LONGEST = 120


class Heading(NamedTuple):
    """A heading's words apart from its unit, and any words of the unit that are not understood."""

    phrase: str
    unit: str | None
    dimension: Literal["time", "per time", None]
    strange: list[str]
    counted: set[Counted]


def words(text: str) -> list[str]:
    """The words of ``procTime_min`` or ``Demand (1/h)``. A slash is the word "per"."""
    text = unicodedata.normalize("NFKC", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text[:_LONGEST]))
    return re.findall(r"[^\W_]+(?::[^\W_]+)*|%", text.casefold().replace("/", " per "))


def currencies(text: str) -> list[str]:
    """The codes and signs of money in a heading or a cell."""
    signs = [sign for sign in text[:_LONGEST] if sign in CURRENCIES.values()]
    return [*(_MONEY[word] for word in words(text) if word in _MONEY), *signs]


def describe(meaning: str, unit: str | None = None) -> str:
    """A meaning in words, with its unit."""
    _, dimension, description = MEANINGS[meaning]
    if dimension == "time":
        return description + (f", in {plain_unit(unit)}s" if unit else "")
    return description + (f", per {plain_unit(unit) or 'unit of time'}" if dimension else "")


def parse(text: str) -> Heading:
    """Part a heading from its unit, which is in brackets, or follows "per" or "in", or ends it."""
    outside, *inside = re.split(r"[(\[{（]", text, maxsplit=1)
    head, tail = words(outside), words("".join(inside))
    for place, word in enumerate(head):
        if word == "per" and _matching(" ".join(head), PRODUCTS):
            break
        if word in ("per", "in", "%") or (word in UNITS and place == len(head) - 1):
            head, tail = head[:place], head[place:] + tail
            break
    if head and head[0] in UNITS and head[0].endswith(("ly", "annual")):
        head, tail = head[1:], [*tail, "per", head[0]]
    fillers = ("mean", "average", "avg", "expected", *_MONEY)
    phrase = " ".join(word for word in head if word not in fillers)
    places = [place for place, word in enumerate(tail) if word in UNITS]
    strange = [word for word in tail if word not in UNITS and not _HARMLESS.fullmatch(word)]
    others = [tail[place] for place in places if UNITS[tail[place]] != UNITS[tail[places[0]]]]
    strange = [word for word in strange if word != "time"] + others
    said = " ".join(tail)
    counted = {kind for kind, word in _COUNTED.items() if re.search(rf"\b({word})\b", said)}
    if not counted and re.search(r"\borders\b|^order( rate)?$|^lost order", phrase):
        counted = {"order"}
    if not places:
        return Heading(phrase, None, None, strange, counted)
    before = " ".join(tail[: places[0]])
    per = "per" in re.sub(f"per ({'|'.join(_COUNTED.values())})", "", before).split()
    per = per or tail[places[0]].endswith(("ly", "annual"))
    return Heading(phrase, UNITS[tail[places[0]]], "per time" if per else "time", strange, counted)


def _matching(phrase: str, patterns: Patterns) -> tuple[str, ...]:
    return next((m for pattern, m in patterns.items() if re.fullmatch(pattern, phrase)), ())


def is_loose(text: str, patterns: Patterns) -> bool:
    """Whether a heading counts only where no other has its role."""
    phrase = parse(text).phrase
    return next((p for p in patterns if re.fullmatch(p, phrase)), "") in _LOOSE


def nearly(text: str, patterns: Patterns) -> list[str]:
    """The meanings of figures that an unknown heading has, but for a slip or some more words."""
    patterns = {pattern: found for pattern, found in patterns.items() if pattern not in _LOOSE}
    known = set(re.findall("[a-z]{4,}", " ".join(patterns))) | {"setup", "changeover"}
    parts = [respelt(word, known) for word in parse(text).phrase.split()]
    runs = (" ".join(parts[a:b]) for a in range(len(parts)) for b in range(len(parts), a, -1))
    found = (_matching(run, patterns) for run in runs)
    sure = (meanings[0] for meanings in found if len(meanings) == 1)
    return [meaning for meaning in dict.fromkeys(sure) if meaning not in LABELS]


def candidates(text: str, patterns: Patterns) -> tuple[str, ...]:
    """The meanings that a heading's words allow. Its unit leaves those that it fits, if any."""
    heading = parse(text)
    if not heading.phrase and not heading.unit:
        return ()
    found = _matching(heading.phrase, patterns)
    if heading.unit is None:
        return found
    if found == ("name",):  # as in "jobs per day"
        found = _matching(heading.phrase, _LOOSE) or found
    return tuple(m for m in found if m == "ignore" or fits(m, heading)) or found


def fits(meaning: str, heading: Heading) -> bool:
    """Whether a unit suits a meaning. A cost "(day)" is per day, but a rate "(min)" is in doubt."""
    return heading.dimension in (None, MEANINGS[meaning].dimension) or meaning == "holding_cost"

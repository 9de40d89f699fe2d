"""Reading a formula. `ast` finds its syntax, and only what is listed here gets into its tree."""

import ast
import keyword
import math
import numbers
import re
import sys
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.events.cells import MAX_DEGREE
from mdpsolve.models.events.formulas import (
    Decision,
    Operation,
    Parameter,
    TextFormula,
    Tree,
    Variable,
)

#: Limits on a formula's characters, on its operations within each other, and on the parts of all
#: of a model's trees.
MAX_LENGTH, MAX_DEPTH, MAX_PARTS = 20_000, 100, 20_000
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_ORDERS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_LIST = (
    "a formula has numbers, quoted labels, names, + - * / **, comparisons, and, or, not, "
    "min, max, abs, and a if c else b"
)
_TOO_DEEP = f"operations are nested deeper than the limit of {MAX_DEPTH}"
#: Slips that are looked for outside quotes.
_CURES = {
    r"[“”‘’]": "use straight quotes, as in 'name'",
    r"\u2212": "use a plain hyphen for a minus sign",
    r"\^": "write ** for a power",
    r"[&|]": "write and for &, and or for |",
    r"(?<![=<>!])=(?!=)": "compare with ==, <= or >=",
    r"#": "a comment goes outside the formula's quotes",
    r"\0": _LIST,
}


class Scope:
    """The names that a model's formulas may use. It refuses names that clash."""

    def __init__(
        self,
        ranges: Mapping[str, tuple[Any, ...]],
        parameters: Mapping[str, float],
        decisions: Mapping[str, Sequence[Any]],
    ) -> None:
        #: How many parts its formulas have had so far.
        self.parts = 0
        self.unbounded = {name for name, ends in ranges.items() if None in ends}
        self.choices: dict[Decision, Sequence[Any]] = {}
        named: list[tuple[str, Tree]] = [(name, Variable(name)) for name in ranges]
        named += [(name, Parameter(name, float(value))) for name, value in parameters.items()]
        for place, (name, values) in enumerate(decisions.items()):
            decision = Decision(None if list(decisions) == ["action"] else place)
            self.choices[decision] = values
            named.append((name, decision))
        self.names: dict[str, Tree] = {}
        for name, leaf in named:
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"the name {name!r} must be a letter, then letters, digits or _")
            if keyword.iskeyword(name):
                raise InputError(f"the name {name!r} is reserved; choose another, such as {name}_")
            # As `ast` reads a name: the micro sign is the letter mu.
            if self.names.setdefault(unicodedata.normalize("NFKC", name), leaf) is not leaf:
                raise InputError(
                    f"the name {name!r} is used twice among the variables, parameters and actions"
                )


def parse_formula(text: str, scope: Scope, what: str, gives: Any = None) -> TextFormula:
    """``what`` names it in errors. A policy's formula ``gives`` one of a list of actions."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{what} is longer than the limit of {MAX_LENGTH:,} characters")
    return TextFormula(text, _Parser(text, scope, what, gives).tree())


class _Parser:
    def __init__(self, text: str, scope: Scope, what: str, gives: Sequence[Any] | None) -> None:
        self.text = re.sub(r"\s", " ", text).strip()
        self.scope, self.what, self.gives = scope, what, gives

    def error(self, where: ast.expr | int, fault: str) -> InputError:
        if not isinstance(where, int):
            where = len(self.text.encode()[: where.col_offset].decode())
        shown = self.text if len(self.text) <= 80 else f"...{self.text[where : where + 40]}..."
        return InputError(f"{self.what}, at character {where + 1} of {shown!r}: {fault}")

    def tree(self) -> Tree:
        if not self.text:
            raise InputError(f"{self.what} is empty")
        bare = re.sub(r"""'[^']*'|"[^"]*\"""", lambda label: " " * len(label[0]), self.text)
        for pattern, cure in _CURES.items():
            if slip := re.search(pattern, bare):
                raise self.error(slip.start(), cure)
        try:
            with warnings.catch_warnings(action="ignore"):
                syntax = ast.parse(self.text, mode="eval").body
        except SyntaxError as error:
            place = min(error.offset or len(self.text), len(self.text)) - 1
            fault = _TOO_DEEP if "too many" in error.msg else f"{error.msg}; {_LIST}"
            raise self.error(place, fault) from None
        except ValueError:
            raise self.error(0, "it has a character that is not text") from None
        except (RecursionError, MemoryError):
            raise self.error(0, _TOO_DEEP) from None
        return self.read(syntax, 0, guarded=False, is_result=self.gives is not None)

    def read(self, node: ast.expr, depth: int, guarded: bool, is_result: bool = False) -> Tree:
        """A ``guarded`` part may never be reached. A policy's result may be a label."""
        self.scope.parts += 1
        if depth > MAX_DEPTH:
            raise self.error(node, _TOO_DEEP)
        if self.scope.parts > MAX_PARTS:
            raise self.error(node, f"the formulas have more than the limit of {MAX_PARTS:,} parts")

        def part(inner: ast.expr, guarded: bool = guarded, is_result: bool = False) -> Tree:
            return self.read(inner, depth + 1, guarded, is_result)

        def joined(first: ast.expr, rest: ast.expr, either: bool) -> Tree:
            branches = (part(first), part(rest, True)) if either else (part(rest, True), 0.0)
            return Operation("if", (part(first), *branches))

        match node:
            case ast.Constant(value) if is_result and self.gives is not None:
                chosen = self.choice(node, value, self.gives)
                return float(chosen) if all(map(_is_number, self.gives)) else str(chosen)
            case ast.Constant(int() | float() as value):
                if value > sys.float_info.max:
                    raise self.error(node, "the number is too large")
                return float(value)
            case ast.Constant(str()):
                raise self.error(node, "a label can only be compared with the action, by == or !=")
            case ast.IfExp(condition, then, otherwise):
                branches = (part(branch, True, is_result) for branch in (then, otherwise))
                return Operation("if", (part(condition), *branches))
            case _ if is_result and not all(map(_is_number, self.gives or ())):
                raise self.error(
                    node, f"a policy must give a label in quotes: {_among(self.gives)}"
                )
            case ast.Name():
                leaf = self.named(node)
                if isinstance(leaf, Decision) and not any(map(_is_number, self.choices(node))):
                    raise self.error(
                        node, f"{node.id} is no number: compare it with a label in quotes"
                    )
                return leaf
            case ast.UnaryOp(ast.Not(), operand):
                return Operation("==", (part(operand), 0.0))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return Operation("-" if isinstance(sign, ast.USub) else "+", (0.0, part(operand)))
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                operation = Operation(_ARITHMETIC[type(sign)], (part(left), part(right)))
                if not guarded and not math.isfinite(_constant(operation) or 0):
                    raise self.error(node, "this is not a finite number")
                if _degree(operation, self.scope) > MAX_DEGREE:
                    raise self.error(node, f"the degree is above the limit of {MAX_DEGREE}")
                return operation
            case ast.BoolOp(word, [first, *rest]):
                others = rest[0] if len(rest) == 1 else _at(rest[0], ast.BoolOp(word, rest))
                return joined(first, others, isinstance(word, ast.Or))
            case ast.Compare(left, [order, *orders], [right, *rights]) if orders:
                first = _at(left, ast.Compare(left, [order], [right]))
                return joined(first, _at(right, ast.Compare(right, orders, rights)), either=False)
            case ast.Compare(left, [order], [right]) if type(order) in _ORDERS:
                if isinstance(order, ast.Eq | ast.NotEq) and (same := self.same(left, right)):
                    return Operation(_ORDERS[type(order)], (same, 1.0))
                return Operation(_ORDERS[type(order)], (part(left), part(right)))
            case ast.Call(ast.Name("abs"), [operand], []):
                return Operation("abs", (part(operand),))
            case ast.Call(ast.Name("min" | "max" as name) as function, [first, *rest], []) if rest:
                others = rest[0] if len(rest) == 1 else _at(node, ast.Call(function, rest, []))
                return Operation(name, (part(first), part(others)))
            case ast.Call():
                raise self.error(
                    node, "the functions are min and max, of two or more numbers, and abs"
                )
            case ast.Tuple():
                raise self.error(node, "a comma goes only in min and max; write decimals as in 0.5")
        raise self.error(node, f"this is not allowed; {_LIST}")

    def named(self, node: ast.Name) -> Tree:
        names = self.scope.names
        if node.id not in names:
            hint = suggestion(node.id, names) or f"; the names are {', '.join(names) or 'none'}"
            if any(node.id in values for values in self.scope.choices.values()):
                hint = f"; a label has quotes of its own, as in \"'{node.id}'\""
            raise self.error(node, f"unknown name {node.id!r}{hint}")
        if self.gives is not None and isinstance(names[node.id], Decision):
            raise self.error(node, "a policy chooses the action, and cannot depend on it")
        return names[node.id]

    def choices(self, node: ast.expr) -> Sequence[Any]:
        """What a decision may be; nothing, if this is not one."""
        leaf = self.named(node) if isinstance(node, ast.Name) else None
        return self.scope.choices[leaf] if isinstance(leaf, Decision) else ()

    def choice(self, node: ast.expr, value: Any, choices: Sequence[Any]) -> Any:
        if isinstance(value, str):
            value = value if value in choices else unicodedata.normalize("NFC", value).strip()
        if not isinstance(value, str | numbers.Real) or value not in choices:
            raise self.error(node, f"this is not {_among(choices)}")
        return choices[choices.index(value)]

    def same(self, left: ast.expr, right: ast.expr) -> Operation | None:
        """The comparison of a decision with a label or with another decision, if it is one."""
        for one, other in ((left, right), (right, left)):
            if isinstance(one, ast.Name) and (choices := self.choices(one)):
                if isinstance(other, ast.Constant) and isinstance(other.value, str):
                    label = self.choice(other, other.value, choices)
                    return Operation("same", (self.named(one), label))
                if isinstance(other, ast.Name) and self.choices(other):
                    return Operation("same", (self.named(one), self.named(other)))
        return None


def _at(place: ast.expr, node: ast.expr) -> ast.expr:
    return ast.copy_location(node, place)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real)


def _among(choices: Any) -> str:
    return f"one of {some(list(map(repr, choices)))}"


def _is_fixed(tree: Tree) -> bool:
    if isinstance(tree, Operation):
        return all(map(_is_fixed, tree.operands))
    return not isinstance(tree, Variable | Decision)


def _constant(tree: Tree) -> float | None:
    return float(TextFormula("", tree)(None)) if _is_fixed(tree) else None


def _degree(tree: Tree, scope: Scope) -> float:
    """In the unbounded variables, as far as its form shows it. The tracer finds the rest."""
    if not isinstance(tree, Operation):
        return isinstance(tree, Variable) and tree.name in scope.unbounded
    degrees = [_degree(operand, scope) for operand in tree.operands]
    match tree.operator:
        case "*":
            return sum(degrees)
        case "**":
            return degrees[0] and degrees[0] * (_constant(tree.operands[1]) or 0)
        case "/":
            return degrees[0] - degrees[1]
        case "min":
            return min(degrees)
        case "if":
            return max(degrees[1:])
        case "+" | "-" | "max" | "abs":
            return max(degrees)
    return 0

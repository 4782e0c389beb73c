"""libSBML's formulas as expressions."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, final

from .. import _expressions as ex
from .._expressions import Expression, Variable, apply, number
from .._text import Place
from .document import MAX_NESTING

MAX_TERMS = 300_000
TIME = ex.variable(Variable("time", -1, float))
# An event at `time > t` comes later by this share, so that a sample at t does not see it. The
# model supplies it for the precision in use.
SLACK = ex.variable(Variable("slack", -2, float))
# So many times the slack allows for the rounding in a sum of about a thousand periods.
_DRIFT = 8.0

_ORDER = {"LT": "less", "LEQ": "less_equal", "GT": "greater", "GEQ": "greater_equal"}
_RELATIONS = _ORDER | {"EQ": "equal", "NEQ": "not_equal"}
_MIRRORED = {"LT": "GT", "LEQ": "GEQ", "GT": "LT", "GEQ": "LEQ"}
_NUMBERS = {"E": math.e, "PI": math.pi, "TRUE": True, "FALSE": False, "AVOGADRO": 6.02214179e23}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}
_UNARY = {"ln": "log", "ceiling": "ceil"} | {
    x: x for x in ("abs", "exp", "floor", "factorial", *_CIRCULAR, *(f"arc{x}" for x in _CIRCULAR))
}
_BINARY = {"divide": "divide", "power": "power", "rem": "fmod"}
_FOLDED = {"plus": "add", "times": "multiply", "max": "maximum", "min": "minimum"}
_EMPTY = {"plus": 0.0, "times": 1.0, "max": -math.inf, "min": math.inf}
_REFUSED = {"DELAY": "delays", "RATE_OF": "rateOf"}

_inverse = functools.partial(apply, "divide", ex.ONE)


@functools.cache
def _kinds() -> dict[int, str]:
    import libsbml

    names = (x for x in dir(libsbml) if x.startswith("AST_") and "TYPECODE" not in x)
    return {getattr(libsbml, x): x.removeprefix("AST_") for x in names}


def truth(x: Expression) -> Expression:
    return x if x.kind is bool else apply("not_equal", x, ex.ZERO)


@final
class Translator:
    """Expands function definitions as it goes.

    Attributes:
        alarms: The times at which some comparison with the time changes.
    """

    def __init__(self, model: Any, meaning: Callable[[str, Place], Expression]):
        self._functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self._meaning = meaning
        self.alarms: dict[Expression, None] = {}
        self._depth = self._terms = 0

    def __call__(self, node: Any, place: Place, local: Mapping[str, Expression]) -> Expression:
        if node is None:
            raise place.error("a formula is missing here. Give the element its <math>.")
        self._depth, self._terms = self._depth + 1, self._terms + 1
        try:
            if self._depth > MAX_NESTING:
                raise place.error(
                    f"the nesting is deeper than {MAX_NESTING}. Is a rule or a function defined "
                    "in terms of itself?"
                )
            if self._terms > MAX_TERMS:
                raise place.error(f"the formulas expand to over {MAX_TERMS:,} terms.")
            return self._translated(node, place, local)
        finally:
            self._depth -= 1

    def _translated(self, node: Any, place: Place, local: Mapping[str, Expression]) -> Expression:
        kind = _kinds().get(node.getType(), "UNKNOWN")
        if node.isNumber():
            return number(float(node.getValue()))
        if kind == "NAME":
            return local.get(node.getName()) or self._meaning(node.getName(), place)
        if kind == "NAME_TIME":
            return TIME
        family, _, name = kind.partition("_")
        if name in _NUMBERS:
            return number(_NUMBERS[name])
        if name in _REFUSED:
            raise place.unsupported(_REFUSED[name])
        operands = [self(x, place, local) for x in _operands(node, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, place)
        name = name or family
        if family == "RELATIONAL":
            pairs = itertools.pairwise(map(ex.real, operands))
            return ex.every(self._compared(name, left, right, place) for left, right in pairs)
        found = (
            _logical(name, operands) if family == "LOGICAL" else _numeric(name.lower(), operands)
        )
        if found is None:
            raise place.unsupported(f"{name.lower()} of {len(operands)} argument(s)")
        return found

    def _call(self, name: str, operands: list[Expression], place: Place) -> Expression:
        if (function := self._functions.get(name)) is None:
            raise place.error(f"the function {name} is not defined.")
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise place.unsupported(f"functions that draw random numbers ({name})")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise place.error(f"{name} takes {len(names)} argument(s), not {len(operands)}.")
        return self(function.getBody(), place, dict(zip(names, operands, strict=True)))

    def _compared(self, name: str, left: Expression, right: Expression, place: Place) -> Expression:
        if is_smooth_in_time(right):
            name, left, right = _MIRRORED.get(name, name), right, left
        if not is_smooth_in_time(left):
            return apply(_RELATIONS[name], left, right)
        while left.operation in ("add", "subtract") and left.operands[0] is TIME:
            undo = "add" if left.operation == "subtract" else "subtract"
            left, right = TIME, apply(undo, right, left.operands[1])
        if left is not TIME or is_smooth_in_time(right):
            raise place.unsupported("this use of time", "Compare the time itself, as in time >= 5.")
        unit = apply("multiply", SLACK, apply("add", apply("abs", right), number(1e-20)))
        # A time that events keep adding to has gathered rounding, unless it is whole.
        drifts = apply("not_equal", right, apply("floor", right)) if right.variables else ex.FALSE

        def has_come(is_after: bool) -> Expression:
            units = apply("where", drifts, number(_DRIFT), number(float(is_after)))
            margin = apply("multiply", units, unit)
            moved = apply("add" if is_after else "subtract", right, margin)
            self.alarms[alarm := right if units is ex.ZERO else moved] = None
            return apply("greater_equal", TIME, alarm)

        if name in ("EQ", "NEQ"):
            result = ex.every([has_come(is_after=False), ex.negated(has_come(is_after=True))])
        else:
            result = has_come(is_after=name in ("GT", "LEQ"))
        return ex.negated(result) if name in ("LT", "LEQ", "NEQ") else result


def is_smooth_in_time(x: Expression) -> bool:
    """Whether it reads the time other than by comparing it."""
    return TIME.value in x.reads and TIME in ex.in_order([x], lambda y: y.kind is bool)


def _operands(node: Any, is_associative: bool) -> list[Any]:
    found, waiting = [], [node]
    while waiting:
        x = waiting.pop()
        if x is node or (is_associative and x.getType() == node.getType()):
            waiting += map(x.getChild, reversed(range(x.getNumChildren())))
        else:
            found.append(x)
    return found


def _logical(name: str, operands: list[Expression]) -> Expression | None:
    tests = list(map(truth, operands))
    match name, tests:
        case "AND" | "OR" | "XOR", _:
            return ex.joined(f"logical_{name.lower()}", tests, number(name == "AND"))
        case "NOT", [x]:
            return ex.negated(x)
        case "IMPLIES", [x, y]:
            return ex.some([ex.negated(x), y])
    return None


def _numeric(name: str, operands: list[Expression]) -> Expression | None:
    if name == "piecewise":
        result = operands[-1] if len(operands) % 2 else number(math.nan)
        for value, test in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
            result = apply("where", truth(test), value, result)
        return result
    match name, list(map(ex.real, operands)):
        case _, terms if name in _FOLDED:
            return ex.joined(_FOLDED[name], terms, number(_EMPTY[name]))
        case _, [x] if name in _UNARY:
            return apply(_UNARY[name], x)
        case _, [x] if name in _RECIPROCALS:
            return _inverse(apply(_RECIPROCALS[name], x))
        case _, [x] if name.removeprefix("arc") in _RECIPROCALS:
            return apply(f"arc{_RECIPROCALS[name[3:]]}", _inverse(x))
        case _, [x, y] if name in _BINARY:
            return apply(_BINARY[name], x, y)
        case "minus", [x]:
            return apply("negative", x)
        case "minus", [x, y]:
            return apply("subtract", x, y)
        case "quotient", [x, y]:
            return apply("trunc", apply("divide", x, y))
        case "root", [degree, x]:
            return apply("power", x, _inverse(degree))
        case "log", [base, x]:
            return apply("logarithm", x, base)
    return None

"""The syntax of PRISM's models and properties."""

import functools
import gc
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._text import Place

MAX_NESTING = 200
# Chains of operators stay flat, so that only brackets make a tree deep.
_GRAMMAR = r"""
model: (type | constant | formula | label | global | module | renamed | rewards | init)*
properties: (constant | formula | label | property | ";")*
lone: expression ";"?

!type: "dtmc" | "probabilistic" | "ctmc" | "stochastic"
constant: constant_type NAME ["=" expression] ";"
!constant_type: "const" ("int" | "double" | "bool")? | "rate" | "prob"
formula: "formula" NAME "=" expression ";"
label: "label" STRING "=" expression ";"
global: "global" variable
init: "init" expression "endinit"
module: "module" NAME (variable | command)* "endmodule"
renamed: "module" NAME "=" NAME "[" renaming ("," renaming)* "]" "endmodule"
renaming: NAME "=" NAME
variable: NAME ":" domain ["init" expression] ";"
domain: "[" expression ".." expression "]" | BOOL | INT
command: action expression "->" (certain | branch ("+" branch)*) ";"
action: OPEN [NAME] "]"
certain: _update
branch: expression ":" _update
_update: "true" | assignment ("&" assignment)*
assignment: "(" PRIMED "=" expression ")"
rewards: REWARDS [STRING] reward* "endrewards"
reward: [action] expression ":" expression ";"

property: [STRING ":"] expression
operator: (OPERATOR | TIME_OPERATOR) [structure] [EXTREME] bound OPEN _inside [old_filter] CLOSE
structure: "{" (STRING | NUMBER) "}"
bound: "=" "?" | ORDER sum
_inside: path | reward_path
?path: expression | temporal
reward_path: LONG_RUN | CUMULATIVE [ORDER sum] | INSTANT "=" sum
times: ORDER sum | EQUALITY sum | OPEN expression "," expression "]"
old_filter: "{" expression "}" ("{" EXTREME "}")*
filter: FILTER "(" (NAME | AND | OR | PLUS) "," expression ["," expression] END

?expression: implication | (implication "?" implication ":")+ implication -> choice
?implication: equivalence (IMPLIES equivalence)*
?equivalence: disjunction (IFF disjunction)*
?disjunction: conjunction (OR conjunction)*
?conjunction: negation (AND negation)*
?negation: equality | NOT negation -> prefixed
?equality: relation (EQUALITY relation)*
?relation: sum (ORDER sum)*
?sum: product ((PLUS | MINUS) product)*
?product: power (TIMES power)*
?power: signed (POWER signed)*
?signed: atom | MINUS signed -> prefixed
?atom: NUMBER | NAME | STRING | TRUE | FALSE | operator | filter
     | "(" expression ")" | "(" temporal ")"
     | FUNCTION "(" expression ("," expression)* ")" -> call
     | "func" "(" NAME ("," expression)+ ")" -> call
temporal: UNARY [times] path | expression BINARY [times] path

NAME: /[A-Za-z_][A-Za-z0-9_]*/
PRIMED.3: /[A-Za-z_][A-Za-z0-9_]*\s*'/
FUNCTION.2: /(min|max|floor|ceil|round|pow|mod|log)(?=\s*\()/
LONG_RUN.3: /(S|LRA)(?=\s*[\]{])/
OPERATOR.2: /(S|LRA|[PR](min|max)?)\b/
TIME_OPERATOR.2: /T(min|max)?(?=\s*=\s*\?)/
UNARY.2: /[FGX]\b/
BINARY.3: /[UW]\b|R\b(?!\s*(\{|=\s*\?|[<>][^\]\[;]*\[))/
EXTREME: "min" | "max"
CUMULATIVE: "C"
INSTANT: "I"
NUMBER: /([0-9]*\.[0-9]+|[0-9]+)([eE][-+]?[0-9]+)?/
STRING: /"[^"\n]*"/
ORDER: /<=(?!>)|>=|<(?!=)|>/
EQUALITY: /=(?!>)|!=/
IMPLIES: "=>"
IFF: "<=>"
OR: "|"
AND: "&"
NOT: /!(?!=)/
PLUS: "+"
MINUS: /-(?!>)/
TIMES: "*" | "/"
POWER: "^"
OPEN: "["
CLOSE: "]"
END: ")"
FILTER: "filter"
TRUE: "true"
FALSE: "false"
BOOL: "bool"
INT: "int"
REWARDS: "rewards"
%ignore /\/\/[^\n]*/
%ignore /[\s\ufeff]+/
"""
_CHOICES = "It reads dtmc and ctmc models, in which nothing is left to a scheduler."
_UNSUPPORTED = {
    **dict.fromkeys(("mdp", "nondeterministic"), ("Markov decision processes", _CHOICES)),
    **dict.fromkeys(("pomdp", "observables", "observable"), ("partial observation", _CHOICES)),
    **dict.fromkeys(("pta", "popta", "clock", "invariant"), ("timed automata", _CHOICES)),
    **dict.fromkeys(("smg", "csg", "tsg", "player"), ("stochastic games", _CHOICES)),
    **dict.fromkeys(("ma", "ctmdp", "lts", "idtmc", "imdp"), ("this type of model", _CHOICES)),
    "system": ("system ... endsystem", "Without it, modules synchronise on common actions."),
}


class Syntax(NamedTuple):
    """A rule of the grammar, and its parts: others, tokens, and None for what was left out."""

    rule: str
    parts: list[Any]


class _Builder:
    def __default__(self, rule: str, parts: list[Any], _: Any) -> Any:
        from lark import Tree

        # Lark splices the rules that it made itself, and needs its own trees for that.
        return Tree(rule, parts) if rule.startswith("_") else Syntax(str(rule), parts)


@functools.cache
def _parser() -> Any:
    from lark import Lark

    return Lark(
        _GRAMMAR, parser="lalr", start=["model", "properties", "lone"], transformer=_Builder()
    )


def _check_brackets(text: str, file: str) -> None:
    """Before parsing, which would be slow to find it."""
    codes = np.frombuffer(re.sub("//.*", "", text).encode(errors="replace"), np.uint8)
    depths = np.cumsum((codes == ord("(")).astype(np.int8) - (codes == ord(")")), dtype=np.int32)
    if depths.max(initial=0) > MAX_NESTING:
        line = 1 + np.sum(codes[: np.argmax(depths > MAX_NESTING)] == ord("\n"))
        raise Place(file, int(line)).error(f"the nesting is deeper than {MAX_NESTING}.")


@functools.lru_cache(maxsize=8)
def parse(text: str, file: str, start: str) -> Syntax:
    """As a "model", as "properties", or as a "lone" expression."""
    from lark import UnexpectedInput, UnexpectedToken

    _check_brackets(text, file)
    # A large tree has no cycles, and looking for them would double the time to build it.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return _parser().parse(text, start=start)
    except UnexpectedInput as error:
        place, at = Place(file, max(error.line, 1)), error.pos_in_stream or 0
        word = "".join(re.findall(r"^(?:\w+|\S)", text[at : at + 40]))
        if isinstance(error, UnexpectedToken) and error.token.type == "$END":
            raise place.error("the text ends too soon. Is a bracket or an end missing?") from None
        if word in _UNSUPPORTED:
            what, remedy = _UNSUPPORTED[word]
            raise place.unsupported(f"{what} ({word})", remedy) from None
        line = text[text.rfind("\n", 0, at) + 1 :].partition("\n")[0]
        excerpt = line[max(error.column - 40, 0) : error.column + 30].strip()
        hint = "Check the syntax there, and that the line before it ends with a semicolon."
        if re.fullmatch("[FGPRSUWX]", word):
            hint = f"PRISM reserves {word} for properties. If it is a name, choose another."
        elif re.search(r"(->|:)[^;\[]*\(\s*\w+\s*=[^;]*;\Z", text[max(at - 200, 0) : at + 1]):
            hint = "An update needs a prime, as in (x'=1)."
        elif start == "model" and text.lstrip().startswith("<"):
            hint = "If this is an SBML file, use read_sbml."
        raise place.error(f"did not expect {word!r} in {excerpt!r}. {hint}") from None
    finally:
        if was_collecting:
            gc.enable()


def tokens(syntax: Any) -> Iterator[Any]:
    waiting = [syntax]
    while waiting:
        if isinstance(first := waiting.pop(), Syntax):
            waiting += first.parts[::-1]
        elif first is not None:
            yield first


def line_of(syntax: Any) -> int:
    return next((token.line for token in tokens(syntax)), 0)

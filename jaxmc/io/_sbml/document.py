"""Opens an SBML file with libSBML, and refuses what jaxmc would otherwise ignore."""

import re
from typing import Any
from xml.parsers import expat

from .._text import PathLike, Place, read_text

MAX_NESTING = 100
# libSBML turns a long sum into a deep tree, and walks it by recursion.
_MOST_OPERANDS = 2000
_UTF_8 = '<?xml version="1.0" encoding="UTF-8"?>'
_PICTURES = ("layout", "render", "groups")
_UNSUPPORTED = {
    "rateRule": ("rate rules", "Write the change as a reaction."),
    "algebraicRule": ("algebraic rules", "Solve it for one variable, in an assignment rule."),
    "constraint": ("constraints", "Remove it, or test it with hitting_probability."),
}


def open_document(path: PathLike) -> Any:
    try:
        import libsbml
    except ImportError:
        raise ImportError("SBML is read with libSBML. Run: pip install python-libsbml") from None
    text, file = read_text(path), str(path)
    # The text is decoded by now, whatever its declaration says. Its lines keep their numbers.
    text = re.sub(r"\A\s*(<\?xml\s[^>]*\?>)?", lambda x: _UTF_8 + "\n" * x[0].count("\n"), text)
    _screen(text, file)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            message = f"this is not valid SBML. {error.getShortMessage()}: {detail}"
            raise Place(file, error.getLine()).error(message)
    if document.getModel() is None:
        raise Place(file, document.getLine()).error("the file holds no model.")
    return document


def _screen(text: str, file: str) -> None:
    """A first pass, which loads nothing and expands nothing."""
    parser = expat.ParserCreate(namespace_separator=" ")
    names: list[str] = []
    counts = [0]  # Of each open element's children so far.

    def here() -> Place:
        return Place(file, parser.CurrentLineNumber)

    def doctype(*_: Any) -> None:
        raise here().unsupported("a DOCTYPE or entities", "SBML needs none: remove it.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        counts[-1] += 1
        if len(names) >= MAX_NESTING:
            raise here().error(f"the nesting is deeper than {MAX_NESTING}.")
        if "math" in names and sum(counts[names.index("math") :]) > _MOST_OPERANDS:
            raise here().error(f"a formula has over {_MOST_OPERANDS:,} operands in a row.")
        if not names and name != "sbml":
            raise here().error(f"this is not SBML: it begins with <{name}>.")
        if not names and attributes.get("level") not in ("2", "3"):
            raise here().unsupported(f"SBML level {attributes.get('level')}", "Use level 2 or 3.")
        if not {"annotation", "notes"} & {*names}:
            package = re.search(r"/sbml/level3/version\d+/(\w+)/version", space)
            if package and package[1] not in _PICTURES:
                raise here().unsupported(f"the package {package[1]}", "Export plain SBML.")
            if name in _UNSUPPORTED:
                raise here().unsupported(*_UNSUPPORTED[name])
            if attributes.get("fast", "").strip() in ("true", "1"):
                raise here().unsupported("fast reactions", "Give it a finite rate.")
            if "conversionFactor" in attributes:
                raise here().unsupported("conversion factors", "Put it into the stoichiometry.")
        names.append(name)
        counts.append(0)

    parser.StartDoctypeDeclHandler, parser.StartElementHandler = doctype, start
    parser.EndElementHandler = lambda _: (names.pop(), counts.pop())
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        message = f"this is not well-formed XML: {expat.ErrorString(error.code)}."
        raise Place(file, error.lineno).error(message) from None

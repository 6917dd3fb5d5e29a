"""From the text of a formula to its terms.

formulaic expands the operators, but it confuses some names with each other, with numbers and with
the contents of strings. So it sees only stand-ins: first for whatever is quoted, and then for whole
factors. It also drops an operation that has no effect, such as `x ** 2`, which is refused here.
"""

import ast
import re
from collections.abc import Mapping
from keyword import iskeyword
from typing import Any, NamedTuple
from unicodedata import is_normalized

from sklearn_window._helpers.warn import warn

# In an expression these are never columns, unless they are quoted.
RESERVED = ("np", "contr", "Treatment", "bool", "float", "int", "str")

_STRING = r"""[rRuU]?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")+"""
_PIECE = re.compile(
    rf"`(?P<name>[^`]*)`|Q\(\s*(?P<in_q>{_STRING})\s*\)|(?P<string>{_STRING})|(?P<word>\w+)"
)
_EXAMPLE = "such as 'road * night + bs(speed, df=4)'"
_SEVERAL_PARTS = (
    f"has several parts. Give the right-hand side only, {_EXAMPLE}. The table holds the outcome, "
    "and its column 'subject' the clusters."
)


class Piece(NamedTuple):
    """A part of a formula in its standard spelling, and the column that it is, if any."""

    text: str
    column: str | None


def spell(column: str) -> str:
    """How a column is written in an expression."""
    # Python would read the micro sign of a bare name as a Greek mu, and so on.
    is_bare = column.isidentifier() and is_normalized("NFKC", column)
    if is_bare and not iskeyword(column) and column not in RESERVED:
        return column
    return f"Q({column!r})" if "`" in column else f"`{column}`"


def mask(text: str) -> tuple[str, dict[str, Piece]]:
    """The text with an identifier in the place of each quoted name or string, and what each is."""
    pieces: dict[str, Piece] = {}
    prefix = "_" + "q" * (1 + text.count("q"))  # The text cannot hold this.

    def stand_in(match: re.Match[str]) -> str:
        found, kind = match[match.lastgroup or 0], match.lastgroup
        if kind == "word" and is_normalized("NFKC", found):
            return found
        if kind in ("name", "word"):
            piece = Piece(spell(found), found)
        else:
            value = ast.literal_eval(found)
            piece = Piece(f"Q({value!r})", value) if kind == "in_q" else Piece(repr(value), None)
        pieces[name := f"{prefix}{len(pieces)}"] = piece
        return f" {name} "

    return _PIECE.sub(stand_in, text).strip(), pieces


def unmask(text: str, pieces: Mapping[str, Piece]) -> str:
    """The text with these pieces put back."""
    return re.sub(r"\w+", lambda word: pieces[word[0]].text if word[0] in pieces else word[0], text)


def parse_terms(text: object, columns: list[str], own: list[str]) -> list[list[Piece]]:
    """The factors of each term but the intercept. A dot stands for `columns` less `own`."""
    from formulaic.errors import FormulaicError

    if not isinstance(text, str):
        raise ValueError(f"formula={text!r} is not valid. Give a string, {_EXAMPLE}.")
    hint = ""
    try:
        masked, pieces = mask(text)
        hint = _unquoted_name(masked, columns)
        terms = _Parser(pieces, columns, own).terms(masked)
    except (FormulaicError, SyntaxError) as error:
        reason = "" if "_q" in str(error).partition("\n")[0] else re.split(r"\.?\n", str(error))[0]
        raise ValueError(
            f"formula={text!r} cannot be parsed{reason and ': '}{reason.rstrip('.')}. Give terms "
            f"{_EXAMPLE}, with arithmetic inside I(), and backticks around a name that holds "
            f"spaces or signs.{hint}"
        ) from error
    except ValueError as error:
        raise ValueError(f"formula={text!r} {error}{hint}") from None
    if hint:
        if {each.column for term in terms for each in term} - {None, *columns}:
            raise ValueError(f"formula={text!r} reads a column that is absent.{hint}")
        warn(f"formula={text!r} is ambiguous.{hint} If that is meant, rename the column.")
    return terms


def _unquoted_name(masked: str, columns: list[str]) -> str:
    """A sentence on the first column whose name stands in the formula, but is read as operators."""
    for name in columns:
        has_signs = re.search(r"\w", name) and re.search(r"[^\w.]", name.strip())
        if has_signs and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", masked):
            return f" Unless it is written as {spell(name)}, {name} is not read as that column."
    return ""


class _Parser:
    """Its errors are sentences whose subject is the formula."""

    def __init__(self, pieces: dict[str, Piece], columns: list[str], own: list[str]) -> None:
        self.pieces, self.columns, self.own = pieces, columns, own
        self.factors: dict[str, Piece] = {}  # By stand-in.
        self.stand_ins: dict[tuple[bool, str], str] = {}
        self.context: dict[str, list[str]] = {"__formulaic_variables_used_lhs__": []}

    def terms(self, masked: str) -> list[list[Piece]]:
        from formulaic.parser import DefaultFormulaParser

        tree = DefaultFormulaParser().get_ast(masked)
        nodes, operations = [tree], []
        for node in nodes:
            if hasattr(node, "operator"):
                nodes += node.args
                operations.append(node)
            elif node.kind.value != "value":
                node.token = self._stand_in(self._factor(node.token, node.kind.value == "python"))
        self.context["__formulaic_variables_available__"] = [
            self._stand_in(Piece(name, name)) for name in self.columns if name not in self.own
        ]
        has_dot = any(each.operator.symbol == "." for each in operations)
        for operation in reversed(operations):  # The innermost first.
            self._require_effect(operation.operator.symbol, operation, has_dot)
        terms = self._expand(tree)
        if ("1",) not in terms:
            raise ValueError(
                "removes the intercept, but the model's scale or baseline hazard is its intercept. "
                "Leave out '0 +' or '- 1'."
            )
        terms.remove(("1",))
        if any(each not in self.factors for term in terms for each in term):
            raise ValueError("holds a constant. Use I(), as in I(2 * x).")
        return [[self.factors[each] for each in term] for term in sorted(terms, key=len)]

    def _factor(self, token: str, is_code: bool) -> Piece:
        if is_code:
            return Piece(unmask(token, self.pieces), None)
        text, column = self.pieces.get(token, (token, token))
        if column is None:
            raise ValueError(f"holds the string {text}. Put a column's name between backticks.")
        return Piece(text if text.startswith("Q(") else column, column)

    def _stand_in(self, factor: Piece) -> str:
        """The same for every spelling of a column."""
        key = (True, factor.text) if factor.column is None else (False, factor.column)
        name = self.stand_ins.setdefault(key, f"f{len(self.stand_ins)}")
        self.factors.setdefault(name, factor)
        return name

    def _expand(self, node: Any) -> list[tuple[str, ...]]:
        terms = node.to_terms(context=self.context)
        return [tuple(factor.expr for factor in term.factors) for term in terms]

    def _show(self, term: frozenset[str]) -> str:
        factors = (self.factors.get(each, Piece(each, None)) for each in sorted(term))
        return ":".join(text if column is None else spell(column) for text, column in factors)

    def _require_effect(self, symbol: str, operation: Any, has_dot: bool) -> None:
        if symbol in ("~", "|") and len(operation.args) > 1:
            raise ValueError(_SEVERAL_PARTS)
        if symbol in ("+", ".", "~"):
            return
        sides = [set(map(frozenset, self._expand(side))) for side in operation.args]
        if symbol == "-":
            absent = sides[-1] - sides[0] if len(sides) > 1 else sides[0]
            if has_dot:  # It does no harm to remove what a dot has left out already.
                absent -= {frozenset([self._stand_in(Piece(name, name))]) for name in self.own}
            if absent:
                raise ValueError(
                    f"removes {min(map(self._show, absent))}, which is not among the terms before "
                    f"it: {sorted(map(self._show, sides[0] - absent))[:30]}. Check its spelling, "
                    "or write a difference inside I(), as in I(a - b)."
                )
        elif all(sides) and getattr(operation.args[1], "token", None) != "1":
            result = set(map(frozenset, self._expand(operation)))
            if any(result <= side for side in sides):
                smaller = sorted(sides, key=len)[0]
                raise ValueError(
                    f"crosses {min(map(self._show, smaller))} with itself, which adds "
                    "no term. Write a power or a product inside I(), as in I(x ** 2)."
                )

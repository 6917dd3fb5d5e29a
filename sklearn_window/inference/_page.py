"""Laying out sections of text and tables, for a terminal and for a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

_WIDTH, _INDENT, _GAP = 80, "  ", "   "
_MISSING = "-"


class Section(NamedTuple):
    """A title, a table whose first column holds labels, and sentences below it."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()


def spell_number(value: float, decimals: int = 0) -> str:
    """With three significant digits, and at least `decimals` decimals."""
    if not np.isfinite(value) or value == 0:
        return _MISSING if np.isnan(value) else f"{value + 0.0:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.2e}"
    return f"{value:,.{max(decimals, _decimals(value, 3))}f}"


def spell_estimate(estimate: float, lower: float, upper: float) -> list[str]:
    """The estimate and its confidence interval, with enough digits to tell the three apart."""
    decimals = min(_decimals(upper - lower, 2), 8)
    if np.isnan(lower) and np.isnan(upper):
        return [spell_number(estimate), _MISSING]
    if 0 < min(abs(lower - 1), abs(upper - 1)) < 0.005:  # Which side of 1 matters for a ratio.
        decimals = max(decimals, 3)
    center, low, high = (spell_number(value, decimals) for value in (estimate, lower, upper))
    return [center, f"{low} to {high}"]


def spell_pvalue(pvalue: float) -> str:
    if np.isnan(pvalue):
        return _MISSING
    return "<0.0001" if pvalue < 1e-4 else f"{pvalue:.{_decimals(pvalue, 2)}f}"


def _decimals(value: float, digits: int) -> int:
    """How many decimals show this many significant digits."""
    if not 0 < abs(value) < np.inf:
        return 0
    return max(digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2]), 0)


def _printable(text: str) -> str:
    """A label must not break a line or steer the terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def _wrap(text: str, indent: str, later: str | None = None) -> list[str]:
    return textwrap.wrap(
        _printable(text),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent if later is None else later,
        break_on_hyphens=False,
    )


def _text_table(header: Sequence[str], rows: Sequence[Sequence[str]], least: int) -> list[str]:
    """A label that is too long for its column gets lines of its own."""
    table = [[_printable(cell) for cell in row] for row in ([header] if header else []) + [*rows]]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    room = _WIDTH - len(_INDENT) - sum(len(_GAP) + width for width in widths[1:])
    label_width, lines = max(min(max(widths[0], least), room), 0), []
    for label, *cells in table:
        if len(label) > label_width:
            lines += _wrap(label, _INDENT, 2 * _INDENT)
            label = ""
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append((_INDENT + _GAP.join([label.ljust(label_width), *padded])).rstrip())
    return lines


def as_text(title: str, sections: Sequence[Section]) -> str:
    """At most 80 columns wide."""
    lines = _wrap(title, "", 2 * _INDENT)
    lines.append("=" * max(map(len, lines)))
    labels = max((len(row[0]) for section in sections for row in section.rows), default=0)
    for section in sections:
        lines += ["", *_wrap(section.title, "")]
        if section.rows:
            lines += _text_table(section.header, section.rows, min(labels, 32))
        lines += [line for note in section.notes for line in _wrap(note, _INDENT)]
    return "\n".join(lines)


def _html_row(cells: Sequence[str], tag: str, style: str = "") -> str:
    def cell(position: int, text: str) -> str:
        place = "right;white-space:nowrap" if position else "left;width:16em;overflow-wrap:anywhere"
        own = f"padding:0.15em 0.7em;text-align:{place};{style}"
        return f'<{tag} style="{own}">{escape(_printable(text))}</{tag}>'

    return f"<tr>{''.join(cell(*each) for each in enumerate(cells))}</tr>"


def as_html(title: str, sections: Sequence[Section]) -> str:
    """Styles are inline and set no colours, so that they suit any notebook and leave it alone."""
    parts = [f'<h3 style="margin:0">{escape(_printable(title))}</h3>']
    for section in sections:
        parts.append(f'<h4 style="margin:1.1em 0 0.3em">{escape(_printable(section.title))}</h4>')
        if section.rows:
            rule = "border-bottom:1px solid;font-weight:normal;opacity:0.7"
            head = _html_row(section.header, "th", rule) if section.header else ""
            body = "".join(_html_row(row, "td") for row in section.rows)
            parts.append(
                '<table style="border-collapse:collapse;margin:0">'
                f"<thead>{head}</thead><tbody>{body}</tbody></table>"
            )
        parts += [
            f'<p style="margin:0.3em 0.7em">{escape(_printable(note))}</p>'
            for note in section.notes
        ]
    # The classes keep MathJax from reading a label's dollar signs as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em">'
    return "\n".join([opening, *parts, "</div>"])

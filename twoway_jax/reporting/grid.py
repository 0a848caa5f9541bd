"""A table of labelled rows in blocks, drawn as text, HTML or LaTeX. All escaping happens here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple
from unicodedata import combining, east_asian_width

from twoway_jax.reporting.formats import escape_latex, one_line


class Number(NamedTuple):
    """A cell that holds a formatted number, which LaTeX sets as mathematics."""

    text: str
    stars: str = ""


Cell = str | Number


class Block(NamedTuple):
    title: str
    rows: Sequence[Sequence[Cell]]  # each starts with its label


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    blocks: Sequence[Block]

    def to_text(self) -> str:
        starred = any(
            isinstance(cell, Number) and cell.stars for _, rows in self.blocks for row in rows for cell in row
        )
        header = _text_row(self.header, starred)
        bodies = [[_text_row(row, starred) for row in block.rows] for block in self.blocks]
        columns = zip(header, *(row for body in bodies for row in body), strict=True)
        widths = [max(map(_width, column)) for column in columns]

        def line(row: list[str]) -> str:
            gaps = [" " * (width - _width(cell)) for width, cell in zip(widths, row, strict=True)]
            return "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()

        rule, lines = "-" * (sum(widths) + 2 * len(widths) - 2), [line(header)]
        for block, body in zip(self.blocks, bodies, strict=True):
            lines += [rule, *([one_line(block.title)] if block.title else []), *map(line, body)]
        return "\n".join([*lines, rule])

    def to_html(self) -> str:
        lines = [f"<table>\n<thead>{_html_row(self.header, 'th')}</thead>"]
        for title, rows in self.blocks:
            lines.append('<tbody style="border-top: 1px solid">')
            if title:
                lines.append(f'<tr><th colspan="{len(self.header)}" {LEFT}>{escape_html(title)}</th></tr>')
            lines += [*(_html_row(row, "td") for row in rows), "</tbody>"]
        return "\n".join([*lines, "</table>"])

    def to_latex(self, note: str) -> str:
        """A `tabular` with the rules of booktabs. `note` is LaTeX already."""
        span = rf"\multicolumn{{{len(self.header)}}}{{l}}"
        lines = [rf"\begin{{tabular}}{{l{'c' * (len(self.header) - 1)}}}", r"\toprule", _latex_row(self.header)]
        for title, rows in self.blocks:
            lines.append(r"\midrule")
            if title:
                lines.append(rf"{span}{{\textit{{{escape_latex(one_line(title))}}}}} \\")
            lines += map(_latex_row, rows)
        return "\n".join([*lines, r"\bottomrule", rf"{span}{{\footnotesize {note}}} \\", r"\end{tabular}"])


def _width(text: str) -> int:
    return sum(0 if combining(character) else 1 + (east_asian_width(character) in "WF") for character in text)


def _text_row(row: Sequence[Cell], starred: bool) -> list[str]:
    """Stars and closing parentheses hang in a margin, so that the digits line up."""
    cells = [one_line(row[0])]
    for cell in row[1:]:
        text, marks = cell if isinstance(cell, Number) else (one_line(cell), "")
        if isinstance(cell, Number) and text.endswith(")"):
            text, marks = text[:-1], ")"
        cells.append(text + marks.ljust(3 if starred else 0))
    return cells


LEFT = 'style="text-align: left"'


def escape_html(text: str) -> str:
    """Each dollar sign gets an element of its own, or a notebook would set what lies between two as mathematics."""
    return escape(text).replace("$", "<span>$</span>")


def _html_row(row: Sequence[Cell], tag: str) -> str:
    label, *cells = (escape_html(cell.text + cell.stars if isinstance(cell, Number) else cell) for cell in row)
    others = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in cells)
    return f"<tr><{tag} {LEFT}>{label}</{tag}>{others}</tr>"


def _latex_cell(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return escape_latex(one_line(cell))
    text = re.sub(r"e([+-]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", cell.text)
    return f"${text}{{}}^{{{cell.stars}}}$" if cell.stars else f"${text}$"


def _latex_row(row: Sequence[Cell]) -> str:
    line = " & ".join(map(_latex_cell, row)) + r" \\"
    return "{}" + line if line.lstrip().startswith("*") else line  # `\\*` is another command

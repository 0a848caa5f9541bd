"""A table of labelled rows in blocks, its formats, and the files that hold them. All escaping happens here."""

import os
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import combining, east_asian_width

from twoway_jax.errors import TwowayError, checks_options, missing_attribute
from twoway_jax.reporting.formats import csv_text
from twoway_jax.reporting.labels import Label, latex_of, one_line
from twoway_jax.runtime.files import on_os_error

_NOTE_WIDTH = 72  # characters
Destination = str | os.PathLike[str]

FORMATS = {
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".md": "markdown",
    ".markdown": "markdown",
    ".csv": "csv",
    ".txt": "text",
}


class Number(NamedTuple):
    """A cell that holds a formatted number, which LaTeX sets as mathematics."""

    text: str
    stars: str = ""


Cell = Label | Number


class RowBlock(NamedTuple):
    """Some rows of a table under one title."""

    title: str
    rows: Sequence[Sequence[Cell]]  # each starts with its label


@dataclass(frozen=True)
class Grid:
    """A table's cells and notes, ready for any format."""

    header: Sequence[Label]
    blocks: Sequence[RowBlock]
    notes: Sequence[Label] = ()  # short lines under the table

    @property
    def _margin(self) -> int:
        """Stars and closing parentheses hang in a margin, so that the digits line up."""
        cells = (cell for block in self.blocks for row in block.rows for cell in row)
        return max((len(_parted(cell)[1]) for cell in cells if isinstance(cell, Number)), default=0)

    def _note_lines(self, width: int) -> list[Label]:
        """The notes, broken into lines where the format would not break them and a long one would widen the table."""
        wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
        return [line for note in self.notes for line in (wrapper.wrap(note) if isinstance(note, str) else [note])]

    def to_text(self) -> str:
        """The table in aligned columns."""
        margin = self._margin
        header = _text_row(self.header, margin)
        bodies = [[_text_row(row, margin) for row in block.rows] for block in self.blocks]
        widths = _widths([header, *(row for body in bodies for row in body)])
        rule, lines = "-" * (sum(widths) + 2 * len(widths) - 2), ["  ".join(_padded(header, widths))]
        for block, body in zip(self.blocks, bodies, strict=True):
            lines += [rule, *([one_line(block.title)] if block.title else [])]
            lines += ("  ".join(_padded(row, widths)) for row in body)
        notes = map(one_line, self._note_lines(max(len(rule), _NOTE_WIDTH)))
        return "\n".join(map(str.rstrip, [*lines, rule, *notes]))

    def to_markdown(self) -> str:
        """A pipe table, which has no rules: the blocks' titles are bold, and a block without one follows a gap."""
        rows, blank = [list(map(_markdown_cell, self.header))], [""] * (len(self.header) - 1)
        for place, block in enumerate(self.blocks):
            if block.title or place:
                rows.append([block.title and f"**{escape_markdown(block.title)}**", *blank])
            rows += (list(map(_markdown_cell, row)) for row in block.rows)
        widths = [max(width, 4) for width in _widths(rows)]
        rows.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])])
        table = "\n".join(f"| {' | '.join(_padded(row, widths))} |" for row in rows)
        return f"{table}\n\n{' '.join(map(escape_markdown, self.notes))}".rstrip()

    def to_html(self) -> str:
        """The table as an HTML element."""
        margin, span = self._margin, f'colspan="{len(self.header)}"'
        lines = [f'<table style="{TABLE}; border-top: 2px solid">']
        lines.append(f"<thead>{_html_row(self.header, 'th', margin)}</thead>")
        for title, rows in self.blocks:
            lines.append('<tbody style="border-top: 1px solid">')
            if title:
                lines.append(f'<tr><th {span} style="{LEFT}">{escape_html(title)}</th></tr>')
            lines += [*(_html_row(row, "td", margin) for row in rows), "</tbody>"]
        notes = (
            f'<tr><td {span} style="{LEFT}; font-size: smaller">{"<br>".join(map(escape_html, self.notes))}</td></tr>'
        )
        return "\n".join([*lines, f'<tfoot style="border-top: 2px solid">{notes}</tfoot>', "</table>"])

    def to_latex(self) -> str:
        """A `tabular` with the rules of booktabs."""
        span, columns = rf"\multicolumn{{{len(self.header)}}}{{l}}", "c" if self._margin else "r"
        lines = [rf"\begin{{tabular}}{{l{columns * (len(self.header) - 1)}}}", r"\toprule", latex_row(self.header)]
        for title, rows in self.blocks:
            lines.append(r"\midrule")
            if title:
                lines.append(rf"{span}{{\textit{{{latex_of(title)}}}}} \\")
            lines += map(latex_row, rows)
        notes = (rf"{span}{{\footnotesize {latex_of(note)}}} \\" for note in self._note_lines(_NOTE_WIDTH))
        return "\n".join([*lines, r"\bottomrule", *notes, r"\end{tabular}"])


def _parted(cell: Cell) -> tuple[str, str]:
    """What lines up, and what hangs in the margin."""
    if not isinstance(cell, Number):
        return one_line(cell), ""
    return (cell.text[:-1], ")") if cell.text.endswith(")") else (cell.text, cell.stars)


def _width(text: str) -> int:
    return sum(0 if combining(character) else 1 + (east_asian_width(character) in "WF") for character in text)


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(_width, column)) for column in zip(*rows, strict=True)]


def _padded(row: Sequence[str], widths: Sequence[int]) -> list[str]:
    gaps = [" " * (width - _width(cell)) for width, cell in zip(widths, row, strict=True)]
    return [row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]


def _text_row(row: Sequence[Cell], margin: int) -> list[str]:
    return [one_line(row[0]), *(text + marks.ljust(margin) for text, marks in map(_parted, row[1:]))]


# Only what some dialect would read as markup, so that the source stays readable: kids0_2, x [2], o^year.
_MARKUP = re.compile(r"[\\`*|~$@]|(?<![^\W_])_|_(?![^\W_])|\[(?=.*\][(\[{]|\^)|\^(?=\[|\S*\^)")


def escape_markdown(label: object) -> str:
    """Text that Markdown shows as it is."""
    text = re.sub(r"&(?=#?\w+;)", "&amp;", one_line(label))
    return _MARKUP.sub(r"\\\g<0>", re.sub(r"<(?![ =])", "&lt;", text))


def _markdown_cell(cell: Cell) -> str:
    return cell.text + cell.stars if isinstance(cell, Number) else escape_markdown(cell)


TABLE = "border-collapse: collapse; margin-bottom: 1em; font-variant-numeric: tabular-nums"
LEFT = "text-align: left; padding: 0.15em 0.6em"
_RIGHT = "text-align: right; padding: 0.15em 0.6em; white-space: nowrap"


def escape_html(label: object) -> str:
    """A dollar sign or a backslash gets an element of its own, or a notebook might set mathematics from there on."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", escape(one_line(label)))


def _html_row(row: Sequence[Cell], tag: str, margin: int) -> str:
    hanging = f'<span style="display: inline-block; width: {0.5 * margin:g}em; text-align: left">{{}}</span>'
    cells = (escape_html(text) + hanging.format(marks) * bool(margin) for text, marks in map(_parted, row[1:]))
    others = "".join(f'<{tag} style="{_RIGHT}">{cell}</{tag}>' for cell in cells)
    return f'<tr><{tag} style="{LEFT}">{escape_html(row[0])}</{tag}>{others}</tr>'


def _latex_cell(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return latex_of(cell)
    text = re.sub(r"e([+-]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", cell.text)
    text = text.replace("inf", r"\infty").replace("nan", r"\mathrm{nan}").replace("<", "{<}")
    return f"${text}{{}}^{{{cell.stars}}}$" if cell.stars else f"${text}$"


def latex_row(row: Sequence[Cell]) -> str:
    """One row of a LaTeX table."""
    line = " & ".join(map(_latex_cell, row)) + r" \\"
    return "{}" + line if line.lstrip().startswith(("*", "[")) else line  # the last `\\` would take either as its own


def format_of(path: Destination) -> str:
    """The format that a file's extension stands for."""
    if (extension := _as_path(path).suffix.lower()) not in FORMATS:
        advice = "Word opens .html, and Excel .csv. " * extension.startswith((".doc", ".rtf", ".xls", ".od"))
        raise TwowayError(
            f"Cannot tell a table's format from {path}. {advice}End the name in .tex, .html, .md, .csv or .txt."
        )
    return FORMATS[extension]


def _as_path(path: Destination) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TwowayError(f"`path` must be a file's name, not {path!r}. Leave it out to get the text alone.")
    return Path(os.path.expanduser(path))


def _written(text: str, path: Destination | None) -> str:
    if path is not None:
        with on_os_error(f"Cannot write {path}"):
            _as_path(path).write_text(text.removesuffix("\n") + "\n", encoding="utf-8")
    return text


class Report(ABC):
    """Each `to_` method returns the text. Given a path, it also writes the text there, replacing any file."""

    @abstractmethod
    def _text(self) -> str: ...

    @abstractmethod
    def _markdown(self) -> str: ...

    @abstractmethod
    def _html(self) -> str: ...

    @abstractmethod
    def _latex(self) -> str: ...

    @abstractmethod
    def _csv_rows(self) -> Iterable[Iterable[object]]: ...

    @checks_options
    def to_text(self, path: Destination | None = None) -> str:
        """Aligned plain text."""
        return _written(self._text(), path)

    @checks_options
    def to_markdown(self, path: Destination | None = None) -> str:
        """Pipe tables, as GitHub, Jupyter and pandoc read them."""
        return _written(self._markdown(), path)

    @checks_options
    def to_html(self, path: Destination | None = None) -> str:
        """A fragment, in ASCII with character references, so that it needs no declared encoding."""
        return _written(f"<div>\n{self._html()}\n</div>".encode("ascii", "xmlcharrefreplace").decode(), path)

    @checks_options
    def to_latex(
        self, path: Destination | None = None, *, caption: Label | None = None, label: str | None = None
    ) -> str:
        r"""LaTeX that needs only the package booktabs. A caption makes it a float, and `label` its key for \ref."""
        if caption is None:
            if label is not None:
                raise TwowayError("`label` is the key of a numbered table, so it needs a `caption`.")
            return _written(self._latex(), path)
        head = rf"\caption{{{latex_of(caption)}}}" + ("" if label is None else rf"\label{{{label}}}")
        lines = [r"\begin{table}[htbp]", r"\centering", head, r"\medskip", self._latex(), r"\end{table}"]
        return _written("\n".join(lines), path)

    @checks_options
    def to_csv(self, path: Destination | None = None) -> str:
        """The numbers unrounded, without the stars and parentheses that a spreadsheet would misread."""
        return _written(csv_text(self._csv_rows()), path)

    def save(self, path: Destination) -> None:
        """Write the format that the file's extension names: .tex, .html, .md, .csv or .txt."""
        getattr(self, f"to_{format_of(path)}")(path)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            raise missing_attribute(self, "table", name)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

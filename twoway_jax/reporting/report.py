"""What a summary and a comparison share: their formats, and the files that hold them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from twoway_jax.errors import TwowayError, checks_options, missing_attribute
from twoway_jax.reporting.formats import csv_text
from twoway_jax.reporting.labels import Label, latex_of
from twoway_jax.runtime.files import on_os_error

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

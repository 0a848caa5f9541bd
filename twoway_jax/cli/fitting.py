"""`twoway-jax fit` and `show`: from flags to fits, and from the fits to the terminal and to files."""

from argparse import Namespace
from typing import Any

from twoway_jax import api
from twoway_jax.api.result import Fit, load
from twoway_jax.api.several import Fits, headed
from twoway_jax.cli.arguments import READER, given
from twoway_jax.cli.files import check_files, with_out_settled, write_files
from twoway_jax.cli.messages import in_flags, tell
from twoway_jax.cli.options import bootstrap_options, check_uses, fit_options, formulas_of, vcov_of
from twoway_jax.cli.results import Results, as_json, as_text
from twoway_jax.errors import TwowayError
from twoway_jax.formula.names import words_in
from twoway_jax.reading.files import read

_NAMING_COLUMNS = ("offset", "weights", "unit", "time", "trials", "split", "fsplit")


def fit_file(arguments: Namespace) -> None:
    """Fit each formula to the file, and report."""
    options, arguments, formulas = fit_options(arguments), with_out_settled(arguments), formulas_of(arguments)
    check_uses(arguments, len(formulas))
    check_files(arguments, [arguments.file])
    wanted = words_in(*formulas, *given(arguments, _NAMING_COLUMNS).values())
    data, found = read(arguments.file, **given(arguments, READER), wanted=wanted), []
    for number, formula in enumerate(formulas, 1):
        try:
            found.append(api.fit(formula, data, **options))
        except TwowayError as error:
            if len(formulas) == 1:
                raise
            raise TwowayError(f"Formula {number}: {error}") from error
    _report(found, arguments)


def show_saved(arguments: Namespace) -> None:
    """Open each saved fit, and report as on a fresh one."""
    vcov, arguments = vcov_of(arguments), with_out_settled(arguments)
    check_uses(arguments, len(arguments.saved))
    check_files(arguments, arguments.saved)
    _report([fit.with_vcov(**vcov) if vcov else fit for fit in map(load, arguments.saved)], arguments)


def _columns(found: list[Any], arguments: Namespace) -> dict[str, Fit]:
    """The fits by the heads of their columns, each refined if that is asked for."""
    names = arguments.name or [f"({number})" for number in range(1, len(found) + 1)]
    if not arguments.name and len(found) == 1 and isinstance(found[0], Fits):
        names = [""]
    columns, refining = headed(dict(zip(names, found, strict=True))), bootstrap_options(arguments)
    return columns if refining is None else {name: fit.bootstrap(**refining) for name, fit in columns.items()}


def _report(found: list[Any], arguments: Namespace) -> None:
    results, parts = Results(_columns(found, arguments), arguments), []
    try:
        for part in as_json(results) if arguments.json else as_text(results):
            parts.append(part)  # one by one, so that a test that fails leaves the summary
        results.check_labels()
        write_files(results)
    finally:
        if parts:
            print("\n\n".join(parts))  # neither a full disk nor a closed pipe loses the other copy of the results
    if arguments.json:
        for note in results.notes():
            tell("note", in_flags(note))

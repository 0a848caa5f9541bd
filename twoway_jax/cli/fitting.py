"""`twoway-jax fit`: from flags to fits, and from the fits to the terminal and to files."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from twoway_jax import api
from twoway_jax.api.result import Fit
from twoway_jax.cli.arguments import READER, given
from twoway_jax.cli.files import check_files, with_out_settled, write_files
from twoway_jax.cli.messages import tell
from twoway_jax.cli.options import bootstrap_options, check_uses, fit_options
from twoway_jax.cli.printing import as_json, as_text
from twoway_jax.cli.results import Results
from twoway_jax.errors import TwowayError
from twoway_jax.formula.names import words_in
from twoway_jax.reading.files import read


def fit_file(arguments: Namespace) -> None:
    options, arguments = fit_options(arguments), with_out_settled(arguments)
    check_uses(arguments)
    check_files(arguments)
    results = Results(list(_fits(arguments, options)), arguments)
    parts = []
    try:
        for part in as_json(results) if arguments.json else as_text(results):
            parts.append(part)  # one by one, so that a test that fails leaves the summary
        write_files(results)
    finally:
        if parts:
            print("\n\n".join(parts))  # neither a full disk nor a closed pipe loses the other copy of the results
    if arguments.json:
        for note in results.notes():
            tell("note", note)


def _fits(arguments: Namespace, options: dict[str, Any]) -> Iterator[Fit]:
    reading, refining = given(arguments, READER), bootstrap_options(arguments)
    named = (options.get(name) for name in ("offset", "weights", "unit", "time", "trials"))
    data = read(arguments.file, **reading, wanted=words_in(*arguments.formulas, *named))
    for place, formula in enumerate(arguments.formulas):
        try:
            fit = api.fit(formula, data, **options)
            yield fit if refining is None else fit.bootstrap(**refining)
        except TwowayError as error:
            if len(arguments.formulas) == 1:
                raise
            raise TwowayError(f"Formula {place + 1}: {error}") from error

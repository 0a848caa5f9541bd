"""How a fit shows itself: at a prompt, in a notebook and in maketables."""

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from twoway_jax.results import wording
from twoway_jax.results.formats import escape_latex

if TYPE_CHECKING:
    from twoway_jax.results.fit import Fit


class Displayed:
    """The part of `Fit` that other programs call."""

    @property
    def _fit(self) -> "Fit":
        return cast("Fit", self)

    @cached_property
    def _default_ape(self) -> pd.DataFrame:
        """Shared by the summary, the tables and the plots, because it may cost another run of the chains."""
        return self._fit.ape()

    def __repr__(self) -> str:
        fit = self._fit
        return f"<Fit {fit.formula!r}: {fit.family}, {wording.estimator_name(fit)}, {wording.counted(fit.nobs, 'row')}>"

    def __str__(self) -> str:
        return self._fit.summary().to_text()

    def _repr_html_(self) -> str:
        return self._fit.summary().to_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"Estimate": "b", "Std. Error": "se", "z value": "t", "Pr(>|z|)": "p"}
        return self._fit.tidy().rename(columns=names | {"2.5%": "ci95l", "97.5%": "ci95u"})

    @property
    def __maketables_depvar__(self) -> str:
        return wording.outcome_name(self._fit)

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(wording.effect_columns(self._fit).values())

    def __maketables_stat__(self, key: str) -> object:
        fit = self._fit
        names = {
            "family": fit.family,
            "estimator": wording.estimator_name(fit),
            "se_type": wording.covariance_name(fit),
        }
        return (names | {"N": fit.nobs, "n_units": fit.n_units, "n_periods": fit.n_periods, "ll": fit.loglik}).get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"family": "Family", "estimator": "Estimator", "n_units": "Units", "n_periods": "Periods"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["estimator", "se_type", "N"]


def escaped_for_latex(table: Any) -> Any:
    """A copy of a maketables table whose labels and cells are plain text in LaTeX; maketables takes them as markup."""
    escaped = copy(table)
    escaped.df = table.df.astype(object).map(escape_latex).rename(index=escape_latex, columns=escape_latex)
    return escaped

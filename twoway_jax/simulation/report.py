"""The result of a Monte Carlo study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.inference.stacks import count_failures, describe_failures
from twoway_jax.simulation.designs import Design
from twoway_jax.simulation.records import Records

_DIGITS = {"Bias %": 1, "SD": 4, "SE/SD": 2, "Coverage": 3, "RMSE": 4}
_MEASURES = ("Bias", *_DIGITS)


def _measures(truth: np.ndarray, estimate: np.ndarray, se: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list:
    """Each measure and its simulation error: the standard error of the mean of its influence function."""
    if len(truth) < 2:
        return [np.nan] * (2 * len(_MEASURES))

    def noise(influence: np.ndarray) -> float:
        return influence.std(ddof=1) / np.sqrt(len(influence))

    errors, covered = estimate - truth, np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
    percent = 100 / truth.mean() if abs(truth.mean()) > 0 else np.nan
    sd, rmse = errors.std(ddof=1), np.sqrt(np.mean(errors**2))
    on_log_sd, ratio = (errors - errors.mean()) ** 2 / (2 * sd**2), se.mean() / sd
    return [
        *(errors.mean(), noise(errors)),
        *(percent * errors.mean(), noise(percent * errors)),
        *(sd, sd * noise(on_log_sd)),
        *(ratio, ratio * noise(se / se.mean() - on_log_sd)),
        *(covered.mean(), noise(covered)),
        *(rmse, noise(errors**2) / (2 * rmse)),
    ]


def _frame(keys: list[tuple], names: list[str], columns: dict[str, Any]) -> pd.DataFrame:
    """Each level is ordered by first appearance, and the rows follow that, so that partial keys select quietly."""
    codes, levels = zip(*(pd.Index(level).factorize() for level in zip(*keys, strict=True)), strict=True)
    return pd.DataFrame(columns, pd.MultiIndex(levels, codes, names=names)).iloc[np.lexsort(codes[::-1])]


@dataclass(frozen=True, eq=False)
class Study:
    design: Design
    estimators: tuple[str, ...]
    records: Records
    has_level: bool = False

    @property
    def replications(self) -> int:
        return len(self.records.truth)

    @property
    def _quantities(self) -> list[tuple[str, str]]:
        """A category's partial effect is named like its coefficient, "category~term"."""
        design, n_common = self.design, len(self.design.coef)
        n_outcomes = (self.records.truth.shape[1] - n_common - self.has_level) // len(design.terms)
        prefixes = [f"{outcome + 1}~" if design.law.labelled else "" for outcome in range(n_outcomes)]
        effects = [("ape", prefix + term) for term in design.terms for prefix in prefixes]
        return [("coef", term) for term in design.coef.index] + effects + [("level", "mean")] * self.has_level

    def table(self) -> pd.DataFrame:
        """By quantity ("coef", "ape" or "level"), term and estimator, over the replications that did not fail.

        Each measure is followed by its simulation error, as in "Bias" and "Bias ±".
        """
        records, lines = self.records, {}
        for column, quantity in enumerate(self._quantities):
            for place, label in enumerate(self.estimators):
                used, truth = records.failure[:, place] == 0, records.truth[:, column]
                measures = _measures(truth[used], *(part[used, place, column] for part in records[1:5]))
                lines[*quantity, label] = [truth.mean(), *measures, int((~used).sum())]
        columns = ["True", *(name + suffix for name in _MEASURES for suffix in ("", " ±")), "Failed"]
        return _frame(
            list(lines),
            ["quantity", "term", "estimator"],
            dict(zip(columns, zip(*lines.values(), strict=True), strict=True)),
        )

    def estimates(self) -> pd.DataFrame:
        """Every replication's estimates, standard errors, 95% intervals and true values; NaN where it failed."""
        records = self.records
        keys = [
            (replication, label, *quantity)
            for replication in range(self.replications)
            for label in self.estimators
            for quantity in self._quantities
        ]
        parts = (*records[1:5], np.broadcast_to(records.truth[:, None], records.estimate.shape))
        columns = zip(("Estimate", "Std. Error", "2.5%", "97.5%", "True"), parts, strict=True)
        levels = ["replication", "estimator", "quantity", "term"]
        return _frame(keys, levels, {name: part.ravel() for name, part in columns})

    def failures(self) -> pd.DataFrame:
        """How many replications each estimator lost, by cause."""
        counts = [count_failures(codes) for codes in self.records.failure.T]
        return pd.DataFrame(counts, pd.Index(self.estimators, name="estimator"))

    @property
    def notes(self) -> tuple[str, ...]:
        notes, records = [], self.records
        for place, (label, counts) in enumerate(self.failures().iterrows()):
            if counts.any():
                notes.append(f"{label} failed in {counts.sum()} of {self.replications} ({describe_failures(counts)}).")
            if lost := records.bootstrap_failures[:, place].sum():
                notes.append(f"{label}: {lost} of the bootstrap's own replications failed.")
            if np.isnan(records.lower[records.failure[:, place] == 0, place]).any():
                notes.append(f"{label}: too few bootstrap replications for 95% intervals, so no coverage is given.")
        return tuple(notes)

    def __repr__(self) -> str:
        design, table = self.design, self.table()
        shown = pd.DataFrame({"True": table["True"].map("{:.4f}".format)})
        for name, digits in _DIGITS.items():
            pairs = zip(table[name], table[f"{name} ±"], strict=True)
            shown[name] = ["-" if np.isnan(value) else f"{value:.{digits}f} ({by:.{digits}f})" for value, by in pairs]
        title = (
            f"{'Dynamic' if design.dynamic else 'Static'} {design.family}, {design.counted.format(design.n_units)}, "
            f"T = {design.n_periods}: {self.replications} replications, with simulation errors in parentheses"
        )
        text = shown.assign(Failed=table["Failed"]).to_string()
        return "\n".join([title, text, *(self.notes or ["No replication failed."])])

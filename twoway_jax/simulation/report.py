"""What a study keeps of each replication, the file that lets it resume, and the summaries of them all."""

import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing
from twoway_jax.estimators.failure_causes import count_failures, describe_failures
from twoway_jax.runtime.files import on_os_error, replacing
from twoway_jax.simulation.scenario import REJECTS, Key, Scenario

_DIGITS = {"Bias %": 1, "SD": 4, "SE/SD": 2, "Coverage": 3, "RMSE": 4}
_MEASURES = ("Bias", *_DIGITS)


class Records(NamedTuple):
    """R replications of E estimators of Q quantities: the common parameters, then the APEs. NaN where one failed."""

    truth: np.ndarray  # (R, Q)
    estimate: np.ndarray  # (R, E, Q), like the next three
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    failure: np.ndarray  # (R, E)
    bootstrap_failures: np.ndarray  # (R, E) how many of its bootstrap replications failed

    @classmethod
    def joined(cls, parts: list["Records"], count: int | None = None) -> "Records":
        """The first `count` replications of several records, in one."""
        return cls(*(np.concatenate(arrays)[:count] for arrays in zip(*parts, strict=True)))


class Checkpoint:
    """A NumPy archive of the finished replications, beside the settings that they came from."""

    def __init__(self, path: Any, settings: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TwowayError(f"`checkpoint` must be the path of a file, not {path!r}.")
        self.path, self.settings = Path(path), json.loads(json.dumps(settings))

    def read(self) -> list[Records]:
        """The finished replications, if the file exists. One from a study with other settings is refused."""
        if not self.path.exists():
            return []
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                settings = json.loads(str(archive["settings"]))
                records = Records(*(archive[name] for name in Records._fields))
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise TwowayError(f"{self.path} is not a study's checkpoint: name another file, or delete it.") from error
        if changed := [name for name in self.settings if settings.get(name) != self.settings[name]]:
            raise TwowayError(
                f"The checkpoint {self.path} is of a study that differs in its {listing(changed)}: "
                "name another file, or delete it."
            )
        return [records]

    def write(self, parts: list[Records]) -> None:
        """Replace the file. An interruption leaves the old one whole."""
        with on_os_error(f"The checkpoint {self.path} cannot be written"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path) as file:
                np.savez(file, settings=json.dumps(self.settings), **Records.joined(parts)._asdict())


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
    """Every replication's estimates, and their summaries."""

    scenario: Scenario
    estimators: tuple[str, ...]
    _quantities: tuple[Key, ...]
    records: Records

    @property
    def design(self) -> Any:
        """The data-generating process."""
        return getattr(self.scenario, "design", self.scenario)

    @property
    def replications(self) -> int:
        """How many panels were drawn."""
        return len(self.records.truth)

    def _lines(self, tests: bool) -> Iterator[tuple[tuple[str, str, str], np.ndarray, np.ndarray, list[np.ndarray]]]:
        """By quantity and estimator: the true values, the replications used, and their results."""
        records = self.records
        for column, (kind, term) in enumerate(self._quantities):
            for place, label in enumerate(self.estimators if (kind == REJECTS) == tests else ()):
                used = ~np.isnan(records.estimate[:, place, column])
                if used.any() or records.failure[:, place].all():
                    yield (
                        (kind, term, label),
                        records.truth[:, column],
                        used,
                        [one[used, place, column] for one in records[1:5]],
                    )

    def rejections(self) -> pd.DataFrame:
        """For a scenario with tests: how often each rejects, with that rate's simulation error."""
        lines = {
            key[1:]: [truth.mean(), found.mean(), found.std() / np.sqrt(len(found)), int((~used).sum())]
            for key, truth, used, (found, *_) in self._lines(tests=True)
        }
        index = pd.MultiIndex.from_tuples(list(lines), names=["test", "estimator"])
        return pd.DataFrame(list(lines.values()), index, ["Nominal", "Rate", "Rate ±", "Failed"])

    def table(self) -> pd.DataFrame:
        """By quantity ("coef", "ape" or "level"), term and estimator, over the replications that did not fail.

        Each measure is followed by its simulation error, as in "Bias" and "Bias ±".
        """
        lines = {
            key: [truth.mean(), *_measures(truth[used], *found), int((~used).sum())]
            for key, truth, used, found in self._lines(tests=False)
        }
        columns = ["True", *(name + suffix for name in _MEASURES for suffix in ("", " ±")), "Failed"]
        if not lines:
            return pd.DataFrame(columns=columns)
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
        """Which estimators lost replications, and why."""
        notes, records = [], self.records
        for place, (label, counts) in enumerate(self.failures().iterrows()):
            if counts.any():
                notes.append(f"{label} failed in {counts.sum()} of {self.replications} ({describe_failures(counts)}).")
            if lost := records.bootstrap_failures[:, place].sum():
                notes.append(f"{label}: {lost} of the bootstrap's own replications failed.")
            if (np.isnan(records.lower[:, place]) & (records.se[:, place] > 0)).any():
                notes.append(f"{label}: too few bootstrap replications for 95% intervals, so no coverage is given.")
        return tuple(notes)

    def __repr__(self) -> str:
        table = self.table()
        shown = pd.DataFrame({"True": table["True"].map("{:.4f}".format)})
        for name, digits in _DIGITS.items():
            pairs = zip(table[name], table[f"{name} ±"], strict=True)
            shown[name] = ["-" if np.isnan(value) else f"{value:.{digits}f} ({by:.{digits}f})" for value, by in pairs]
        title = f"{self.scenario.title}: {self.replications} replications, with simulation errors in parentheses"
        tables = [
            one.to_string() for one in (shown.assign(Failed=table["Failed"]), self.rejections().round(3)) if len(one)
        ]
        return "\n".join([title, *tables, *(self.notes or ["No replication failed."])])

"""Set the studies in results/ beside the figures that Yan et al. (2026) print, as Markdown.

printed.csv holds their four simulation tables, with their misprints. Run `make replicate` first.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from twoway_jax.simulation.sections import file_name

PRINTED = Path(__file__).with_name("printed.csv")
TITLES = {"logit": "Logit", "probit": "Probit", "ologit": "Ordered logit", "mlogit": "Multinomial logit"}
DECIMALS = {"Bias %": 1, "SD": 2, "SE/SD": 2, "Coverage": 2}  # as printed
KEYS = ["quantity", "term", "estimator"]
REPLICATIONS, FAR = 500, 3


def distances(table: pd.DataFrame) -> pd.DataFrame:
    """Ours less the printed figure, beyond its rounding, in simulation errors of that difference."""
    found = {}
    for name, decimals in DECIMALS.items():
        printed, our_error = table[f"{name} printed"], table[f"{name} ±"]
        # The paper gives no simulation errors, but has as many replications.
        its_error = np.sqrt(printed * (1 - printed) / REPLICATIONS) if name == "Coverage" else our_error
        gap = table[name] - printed
        found[name] = np.sign(gap) * np.maximum(gap.abs() - 0.5 * 10.0**-decimals, 0) / np.hypot(our_error, its_error)
    return pd.DataFrame(found)


def beside(ours: pd.DataFrame, printed: pd.DataFrame) -> pd.DataFrame:
    """Every estimator that we ran, for each quantity that the paper shows."""
    shown = printed[KEYS[:2]].drop_duplicates().merge(ours, on=KEYS[:2])
    return shown.merge(printed[[*KEYS, *DECIMALS]], how="left", on=KEYS, suffixes=("", " printed"))


def as_markdown(table: pd.DataFrame) -> str:
    lines = [["", "estimator", "bias %", "±", *list(DECIMALS)[1:3], "coverage", "failed"], ["---"] * 2 + ["--:"] * 6]
    first = ~table.duplicated(KEYS[:2])
    for (place, row), far in zip(table.iterrows(), (distances(table).abs() > FAR).to_numpy(), strict=True):
        cells = []
        for (name, decimals), is_far in zip(DECIMALS.items(), far, strict=True):
            printed = row[f"{name} printed"]
            text = f"{row[name]:.{decimals + (name == 'SD')}f}" + (
                "" if np.isnan(printed) else f" ({printed:.{decimals}f})"
            )
            cells.append(f"**{text}**" if is_far else text)
        label = f"{'APE ' * (row['quantity'] == 'ape')}`{row['term']}`" if first[place] else ""
        lines.append(
            [label, row["estimator"], cells[0], f"{row['Bias % ±']:.1f}", *cells[1:], str(row["Failed"] or "")]
        )
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def main(results: str = "results") -> None:
    for family, printed in pd.read_csv(PRINTED).groupby("family", sort=False):
        parts, gaps = [], []
        for (model, n_periods), own in printed.groupby(["model", "T"], sort=False):
            name = f"{model}, T = {n_periods}"
            table = beside(pd.read_csv(Path(results, family, f"{file_name(name)}.csv")), own)
            parts.append(f"<details><summary>{name}</summary>\n\n{as_markdown(table)}\n\n</details>")
            gaps.append(distances(table).stack().dropna())
        far = pd.concat(gaps).abs() > FAR
        print(f"## {TITLES[family]}", f"{far.sum()} of {len(far)} cells are in bold.", *parts, sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main(*sys.argv[1:])

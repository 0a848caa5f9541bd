"""What a user's script does, from its first import: `python -m benchmarks.analyses FILE METHOD FORMULA...`."""

import sys
from typing import Any

import pandas as pd

import twoway_jax as tw


def analyse(formula: str, frame: pd.DataFrame, **options: Any) -> None:
    fitted = tw.fit(formula, frame, progress=False, **options)
    fitted.tidy()
    fitted.ape()


if __name__ == "__main__":
    path, method, *formulas = sys.argv[1:]
    data = pd.read_csv(path)
    for one in formulas:
        analyse(one, data, method=method)

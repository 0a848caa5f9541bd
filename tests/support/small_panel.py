"""A small shuffled panel with gaps, and the plain pandas way to lag it."""

import numpy as np
import pandas as pd


def small_panel(units=30, periods=8, keep=0.85, seed=0):
    rng = np.random.default_rng(seed)
    size = units * periods
    frame = pd.DataFrame(
        {
            "id": np.repeat(np.arange(units) * 3 + 10, periods),
            "year": np.tile(np.arange(periods) + 2001, units),
            "y": rng.integers(0, 2, size),
            "grade": rng.integers(1, 5, size),
            "choice": rng.choice(["bus", "car", "walk"], size),
            "visits": rng.poisson(2, size),
            "wage": rng.lognormal(size=size),
            "x": rng.normal(size=size),
            "age": rng.uniform(20, 60, size),
            "income": rng.lognormal(8, 2, size),
            "union": rng.integers(0, 2, size),
            "kids": rng.integers(0, 3, size),
            "region": rng.choice(["east", "north", "south"], size),
        }
    )
    return frame.sample(frac=keep, random_state=seed).reset_index(drop=True)


def lagged(frame, column, periods=1):
    later = frame[["id", "year", column]].assign(year=frame["year"] + periods)
    return frame[["id", "year"]].merge(later, how="left", on=["id", "year"])[column].set_axis(frame.index)

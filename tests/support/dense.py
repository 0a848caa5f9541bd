"""A slow, plain version of the estimators to test against: dummy columns, explicit loops, SciPy's optimiser."""

import numpy as np
import pandas as pd
import statsmodels.api as sm


def with_dummies(data, terms, sides=("id", "year")):
    """A design of full rank: the terms, then as many dummies as are identified."""
    design = pd.concat([data[terms], *(pd.get_dummies(data[side], prefix=side) for side in sides)], axis=1)
    design = design.astype(float)
    independent = np.abs(np.diagonal(np.linalg.qr(design.to_numpy(), mode="r"))) > 1e-8
    return design.loc[:, independent]


def used_rows(fit, data):
    return data.drop(index=data.index[fit.dropped["row"].dropna().astype(int)])


def glm(data, terms, family, sides=("id", "year"), **options):
    return sm.GLM(data["y"], with_dummies(data, terms, sides), family=family, **options).fit(tol=1e-12)


def penalised_logit(theta, design, data, correction, bandwidth, sides=("id", "year")):
    """The penalised log-likelihood, group by group and pair by pair."""
    y, probability = data["y"].to_numpy(), 1 / (1 + np.exp(-design @ theta))
    total = np.sum(y * np.log(probability) + (1 - y) * np.log(1 - probability))
    score, curvature, year = y - probability, probability * (1 - probability), data["year"].to_numpy()
    for side in sides:
        for rows in data.groupby(side).indices.values():
            h, s, cross = curvature[rows].sum(), np.sum(score[rows] ** 2), 0.0
            for distance in range(1, bandwidth + 1) if side == "id" else ():
                pairs = [score[a] * score[b] for a in rows for b in rows if year[a] - year[b] == distance]
                cross += len(rows) * np.mean(pairs) if pairs else 0.0
            if correction == "GE-2":
                total += 0.5 * np.log(h / (s + 2 * cross))
            else:
                total += (0.5 * np.log(h) if correction == "PE" else -0.5 * s / h) - cross / h
    return total

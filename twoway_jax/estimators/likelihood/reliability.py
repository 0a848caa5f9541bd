"""Notes on how far a first-order correction can be trusted in the panel at hand."""

from dataclasses import dataclass

import numpy as np

from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import (
    DYNAMIC_SHARE,
    FEWEST_ROWS_IN_A_GROUP,
    LEAST_LINKED_SHARE,
    LEFT_BY_PENALTY_UNDER_SLOPES,
    NO_CHANGE,
    REFINED_SHARE,
    SHORT_PANEL,
    STATIC_SHARE,
)


def _median_size(problem: Problem, side: str) -> float:
    """The rows that the median group has for each of its effects."""
    width = problem.sample.effects[side].width
    if side == UNIT:
        return problem.median_length / width
    sizes = problem.devices.total(problem.group_sizes(side))
    return float(np.median(sizes[sizes > 0])) / width


def _smallest_side(problem: Problem) -> tuple[float, str]:
    return min((_median_size(problem, side), side) for side in problem.sample.sides)


def _correction_and_errors(result: LikelihoodResult) -> tuple[np.ndarray, np.ndarray]:
    correction = result.coef - np.asarray(result.mle.params.common)
    errors, problem = np.linalg.norm(np.asarray(result.information.arrow.common_root), axis=1), result.problem
    if problem.sample.weights.vary_within_units:
        weights = problem.sample.weights.values
        errors *= np.sqrt(problem.devices.total(weights @ weights) / problem.devices.total(weights.sum()))
    return correction, errors


def remaining_bias(result: LikelihoodResult, static: float = 1.0, dynamic: float = 1.0) -> np.ndarray:
    """(p,) in standard errors. `static` and `dynamic` are what the method leaves, in multiples of what SE+AC does."""
    problem, bandwidth = result.problem, result.method.target.bandwidth
    correction, errors = _correction_and_errors(result)
    if problem.model.family.quasi:  # its J has no scale to judge by
        return np.zeros(len(problem.names))
    static *= LEFT_BY_PENALTY_UNDER_SLOPES if problem.sample.has_slopes and result.method.correction else 1.0
    shares = np.full(len(problem.names), static * STATIC_SHARE / _smallest_side(problem)[0])
    slopes = shares[: problem.model.index_dim * len(problem.terms)].reshape(problem.model.index_dim, -1)
    if bandwidth:
        reach = np.clip(problem.median_length / SHORT_PANEL, 1, bandwidth)  # a short panel gains nothing from more
        slopes[:, problem.responding_columns] = dynamic * DYNAMIC_SHARE / reach
    if (scale := problem.model.family.error_scale) is not None:  # a variance's bias is all of the first order
        shares[problem.names.index(scale, len(problem.terms))] = 0.0
    return np.asarray(np.abs(shares * correction) / errors)


def left_by_bootstrap(problem: Problem, iterations: int) -> float:
    """The bias that a bootstrap leaves, as a share of what it removes."""
    size, side = _smallest_side(problem)
    return min(1.0, REFINED_SHARE / (iterations * size * problem.sample.effects[side].width))


def _linked_share(problem: Problem, side: str, long_side: str) -> float:
    """The share of its rows' information that the median group keeps once the longest side's effects are fitted."""
    groups, long = problem.codes(side)[problem.kept], problem.codes(long_side)[problem.kept]
    _, cells, counts = np.unique(
        groups.astype(np.int64) * (long.max() + 1) + long, return_inverse=True, return_counts=True
    )
    linked, sizes = np.bincount(groups, 1 - counts[cells] / np.bincount(long)[long]), np.bincount(groups)
    return float(np.median(linked[sizes > 0] / sizes[sizes > 0]))


def group_notes(result: LikelihoodResult) -> list[str]:
    """A correction takes each effect to rest on many rows of its own."""
    problem, notes = result.problem, []
    effects, (long_side, *others) = problem.sample.effects, problem.panel.layout.sides
    (size, side), (correction, errors) = _smallest_side(problem), _correction_and_errors(result)
    if len(errors) and np.all(np.abs(correction) < NO_CHANGE * errors):
        return ["In this model the correction is zero, so the coefficients are the uncorrected ones."]
    n_slopes = problem.model.index_dim * len(problem.terms)
    # Where the slopes have no bias to correct, as in a static linear model, the groups' size does not matter.
    matters = not problem.model.family.quasi and (np.abs(correction) > 0.5 * errors)[:n_slopes].any()
    if size < FEWEST_ROWS_IN_A_GROUP and matters:
        notes.append(
            f"The groups of {effects[side].name} are too small for the correction to remove all of the bias: the "
            f"median one has {size:g} rows{' for each of its effects' * (effects[side].width > 1)}."
        )
    for side in [] if problem.sample.is_plain_panel else others:
        if (share := _linked_share(problem, side, long_side)) < LEAST_LINKED_SHARE:
            name, long_name = effects[side].name, effects[long_side].name
            notes.append(
                f"The groups of {name} are weakly linked: few of {long_name} move between them, so the median one has "
                f"{share:.0%} of the information that the correction assumes, and bias may remain. Compare with "
                f"effects for {long_name}^{name}, which need no links."
            )
    return list(map(Caution, notes))


@dataclass(frozen=True, eq=False)
class CorrectedResult(LikelihoodResult):
    """A first-order correction of the MLE."""

    def error_notes(self, covariance: Covariance) -> list[str]:
        """The standard errors that configs/standard_errors.toml finds off by more than a tenth."""
        model, notes = self.problem.model, list[str]()
        if self.method.target.autoregression is not None:
            return notes
        if self.method.refits and model.outcome.finite:
            notes.append("Most groups have very few events, so the standard errors may be somewhat too large.")
        if self.problem.median_length >= SHORT_PANEL:
            return notes
        if model.n_cutoffs:
            notes.append(
                "In so short a panel, a middle category's partial effects may have standard errors that are too small."
            )
        if covariance.is_robust and model.n_extras > model.n_cutoffs:
            names = listing(model.extra_names[model.n_cutoffs :])
            notes.append(f"In so short a panel, a robust or clustered standard error of {names} may be too large.")
        return notes

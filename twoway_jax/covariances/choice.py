"""From the option `vcov` to a covariance that suits the method."""

from twoway_jax.compatibility.refusals import obstacle, require
from twoway_jax.compatibility.traits import CovarianceTraits, MethodTraits, Traits
from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.conley import Conley
from twoway_jax.covariances.covariance import Covariance, ModelCovariance, PosteriorCovariance
from twoway_jax.covariances.dyadic import Dyadic
from twoway_jax.covariances.influence import Fitted
from twoway_jax.covariances.jackknives import ClusterJackknife, PairJackknife
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.covariances.serial import DriscollKraay, NeweyWest
from twoway_jax.covariances.spelling import Spelled, parse_vcov
from twoway_jax.errors import Refusal, TwowayError
from twoway_jax.preparation.options import Options, Vcov
from twoway_jax.problem.pairs import Pairs, find_pairs
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_CLUSTERS

_SANDWICHES: dict[str, type[Sandwich]] = {
    "hetero": Sandwich,
    "CRV1": Sandwich,
    "CRV3": ClusterJackknife,
    "DK": DriscollKraay,
    "NW": NeweyWest,
    "Conley": Conley,
    "dyadic": Dyadic,
}


def _is_by_pairs(spelled: Spelled, method: MethodTraits, problem: Problem) -> bool:
    if spelled.kind != "CRV3" or method.jackknife is None:
        return False
    return set(problem.sample.columns_of(spelled.clusters[0])) == set(problem.sample.columns_of(method.jackknife))


def vcov_obstacle(vcov: Vcov, method: MethodTraits, problem: Problem) -> Refusal | None:
    """Why a `vcov` does not suit the model or its method; None if it does."""
    traits = parse_vcov(vcov, problem.sample).traits
    return obstacle(
        f"vcov={'iid' if vcov == 'iid' and method.model else traits.kind!r}", Traits(problem, method, traits)
    )


def check_vcov(vcov: Vcov, method: MethodTraits, problem: Problem) -> None:
    """Refuse a `vcov` that cannot be read, or that does not suit the model or its method."""
    if refusal := vcov_obstacle(vcov, method, problem):
        raise refusal


def _default(options: Options, method: MethodTraits, problem: Problem) -> Vcov:
    """What "model" stands for. A quasi-likelihood is clustered by its pairs or its units, unless they are few.

    An uncorrected likelihood keeps the model's errors under any weights, since these may count copies of rows.
    """
    if method.model is None or not (problem.is_quasi if method.corrects else options.family.quasi):
        return "model"
    pairs = find_pairs(problem, options.unit is not None) or Pairs(problem.sample.unit_name, UNIT)
    # Taken row by row, whole weights would count copies, which the correction does not take them for.
    weights = problem.sample.weights
    rows_would_be_copied = method.corrects and weights.vary_within_units and weights.count_copies
    if problem.devices.total(pairs.codes(problem).max() + 1) < ENOUGH_CLUSTERS and not rows_would_be_copied:
        return "hetero"
    return {"CRV3" if method.prefers_jackknife and pairs.name == method.jackknife else "CRV1": pairs.name}


def choose_covariance(
    options: Options, method: MethodTraits, problem: Problem, fitted: Fitted | None = None
) -> Covariance:
    """The covariance that `options.vcov` stands for under this family and method.

    Without `fitted`, as for a model that is fitted on the way to a test, CRV3 gives plain clusters and says so.
    """
    problem = method.over or problem
    vcov = _default(options, method, problem) if options.vcov == "model" else options.vcov
    check_vcov(vcov, method, problem)
    spelled = parse_vcov(vcov, problem.sample)
    if spelled.kind == "posterior":
        return PosteriorCovariance()
    if spelled.kind == "model":
        return Sandwich(problem, (problem.sample.unit_name,)) if method.model is None else ModelCovariance(method.model)
    sandwich = PairJackknife if _is_by_pairs(spelled, method, problem) else _SANDWICHES[spelled.kind]
    sandwich = Sandwich if sandwich is ClusterJackknife and fitted is None else sandwich
    return sandwich(problem, spelled.clusters, fitted, **spelled.settings)


def one_way(cluster: str | None, covariance: Covariance, method: MethodTraits, problem: Problem) -> Sandwich:
    """The clusters of a wild bootstrap: those named, or else the ones that the fit's covariance has."""
    problem = method.over or problem
    require("wild_test", Traits(problem))
    clusters: tuple[str, ...] = ()
    if isinstance(cluster, str):
        clusters = problem.sample.clusters_in(cluster)
    elif cluster is None and isinstance(covariance, Sandwich) and covariance.scales_up:
        clusters = covariance.clusters
    if len(clusters) != 1:
        raise TwowayError(
            f'Name one column to cluster by, as in cluster="{problem.sample.unit_name}". Of several ways, take the one '
            "with the fewest clusters."
        )
    require("vcov='CRV1'", Traits(problem, method, CovarianceTraits("CRV1", clusters)))
    return Sandwich(problem, clusters)

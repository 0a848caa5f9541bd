"""From the option `vcov` to a covariance that suits the method."""

from typing import NamedTuple

from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.conley import Conley, Reach, degrees
from twoway_jax.covariances.covariance import INVERSE_INFORMATION, Covariance, ModelCovariance, PosteriorCovariance
from twoway_jax.covariances.dyadic import Dyadic
from twoway_jax.covariances.influence import Fitted
from twoway_jax.covariances.jackknives import ClusterJackknife, PairJackknife
from twoway_jax.covariances.sandwich import Sandwich, is_unit
from twoway_jax.covariances.serial import DriscollKraay, NeweyWest
from twoway_jax.covariances.spelling import Spelled
from twoway_jax.covariances.spelling import parse_vcov as parse_vcov
from twoway_jax.errors import TwowayError
from twoway_jax.preparation import quasi
from twoway_jax.preparation.options import Options, Vcov
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import FEWEST_PERIODS_FOR_LAGS

_SANDWICHES: dict[str, type[Sandwich]] = {
    "hetero": Sandwich,
    "CRV1": Sandwich,
    "CRV3": ClusterJackknife,
    "DK": DriscollKraay,
    "NW": NeweyWest,
    "Conley": Conley,
    "dyadic": Dyadic,
}


class ErrorRules(NamedTuple):
    """Which standard errors a method's estimates admit."""

    method: str  # its name, for messages
    model: str | None = INVERSE_INFORMATION  # the source of the model's own; None makes them a sandwich over units
    dependent_rows: bool = False  # the influences of a unit's rows are dependent even if its outcomes are not
    whole_units: bool = False  # a unit's rows have one influence between them, so no cluster may part them
    has_draws: bool = False
    corrects: bool = False  # under weights that vary within a unit, the default is then a sandwich
    jackknife: str | None = None  # a network's pairs, over which the influences can be jackknifed
    prefers_jackknife: bool = False  # to clustering by those pairs
    over: Problem | None = None  # the problem with further rows kept, where those have influence too


def _is_by_pairs(spelled: Spelled, rules: ErrorRules, problem: Problem) -> bool:
    if spelled.kind != "CRV3" or rules.jackknife is None:
        return False
    return set(problem.sample.columns_of(spelled.clusters[0])) == set(problem.sample.columns_of(rules.jackknife))


def _moving_coordinates(reach: Reach, problem: Problem) -> list[str]:
    used, values = problem.averaged, problem.sample.y.copy()
    for name in (reach.lat, reach.lon):
        values[used] = degrees(problem.sample, name, 360, used)
        if not problem.is_constant_within(UNIT, values, used):
            return [name]
    return []


def _check_units(spelled: Spelled, rules: ErrorRules, problem: Problem) -> None:
    """Refuse a covariance that takes a unit's rows to be independent where the method ties them together."""
    unit, reach = problem.sample.unit_name, spelled.settings.get("reach")
    by_unit, together = f'vcov={{"CRV1": "{unit}"}}', f"Under method={rules.method!r} a unit's rows enter together"
    if spelled.kind == "hetero" and rules.dependent_rows:
        raise TwowayError(
            "Under this estimator a unit's scores are dependent, so vcov='hetero' would be too small. A sandwich over "
            f"units, {by_unit}, is already robust to heteroskedasticity."
        )
    if "lag" in spelled.settings or (reach and reach.lag is not None):
        advice = 'Leave "lag" out' if reach else f"Write {by_unit}"
        if rules.whole_units:
            raise TwowayError(
                f"{together}, so vcov {spelled.kind!r} cannot link them by period. {advice}, which allows for any "
                "dependence over time, or use method='analytical'."
            )
        if rules.dependent_rows and problem.median_length < FEWEST_PERIODS_FOR_LAGS:
            raise TwowayError(
                f"Under this estimator a unit's scores are dependent at every lag, so vcov {spelled.kind!r} would be "
                f"too small with fewer than {FEWEST_PERIODS_FOR_LAGS} periods. {advice}."
            )
    if rules.whole_units:
        parting = _moving_coordinates(reach, problem) if reach else filter(problem.parts_units, spelled.clusters)
        for name in parting:
            raise TwowayError(
                f"{together}, so a cluster must hold whole units, and {name!r} varies within one. Cluster by {unit!r} "
                "or by groups of units, or use method='analytical'."
            )


def check_vcov(vcov: Vcov, rules: ErrorRules, problem: Problem) -> None:
    """Refuse a `vcov` that cannot be read, or that has no meaning for the method."""
    spelled = parse_vcov(vcov, problem.sample)
    kind, clusters, _ = spelled
    if kind == "posterior" and not rules.has_draws:
        raise TwowayError(f"vcov='posterior' takes the covariance of draws, and method={rules.method!r} makes none.")
    if kind == "CRV3" and rules.has_draws:
        raise TwowayError(
            f'Write vcov={{"CRV1": "{clusters[0]}"}}, or use method="penalty". CRV3 fits again without each cluster, '
            "and the chains' own noise would swamp the differences."
        )
    if kind not in ("CRV1", "NW") and clusters:
        problem.devices.one_host_only(f"vcov {kind!r}")
    if not all(is_unit(problem.sample, name) for name in clusters):
        problem.devices.one_host_only("Clustering by anything but the unit")
    _check_units(spelled, rules, problem)


def choose_covariance(
    options: Options, rules: ErrorRules, problem: Problem, fitted: Fitted | None = None
) -> Covariance:
    """The covariance that `options.vcov` stands for under this family and method.

    Without `fitted`, as for a model that is fitted on the way to a test, CRV3 gives plain clusters and says so.
    """
    problem = rules.over or problem
    vcov = options.vcov if rules.model is None else quasi.sandwich_for(options.vcov, options, problem, rules.corrects)
    if rules.prefers_jackknife and options.vcov == "model" and vcov == {"CRV1": rules.jackknife}:
        vcov = {"CRV3": str(rules.jackknife)}
    check_vcov(vcov, rules, problem)
    spelled = parse_vcov(vcov, problem.sample)
    if spelled.kind == "posterior":
        return PosteriorCovariance()
    if spelled.kind == "model":
        return Sandwich(problem, (problem.sample.unit_name,)) if rules.model is None else ModelCovariance(rules.model)
    sandwich = PairJackknife if _is_by_pairs(spelled, rules, problem) else _SANDWICHES[spelled.kind]
    sandwich = Sandwich if sandwich is ClusterJackknife and fitted is None else sandwich
    return sandwich(problem, spelled.clusters, fitted, **spelled.settings)


def one_way(cluster: str | None, covariance: Covariance, rules: ErrorRules, problem: Problem) -> Sandwich:
    """The clusters of a wild bootstrap: those named, or else the ones that the fit's covariance has."""
    problem = rules.over or problem
    problem.devices.one_host_only("`wild_test`")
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
    _check_units(Spelled("CRV1", clusters), rules, problem)
    return Sandwich(problem, clusters)

"""From the option `vcov`, in our spelling or another package's, to a covariance that suits the method."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from twoway_jax.compatibility.refusals import obstacle, require
from twoway_jax.compatibility.traits import CovarianceTraits, MethodTraits, Traits
from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.covariance import Covariance, Fitted, ModelCovariance, PosteriorCovariance
from twoway_jax.covariances.dependence import Conley, DriscollKraay, Dyadic, Neighbourhood, NeweyWest
from twoway_jax.covariances.jackknives import ClusterJackknife, PairJackknife
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.errors import Refusal, TwowayError, check_choice, check_count, suggestion
from twoway_jax.preparation.options import Options, Vcov
from twoway_jax.problem.networks import Pairs, find_pairs
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_CLUSTERS
from twoway_jax.sample.sample import Sample

_NAMES = {"model": "model", "iid": "model", "hetero": "hetero", "posterior": "posterior"}
_ROBUST = re.compile(r"robust|hc[0-3]?|white|huber.*|sandwich|hetero.*|ehw")
_EXAMPLES = {
    r"dk|driscoll.*": '{"DK": 2}, with the number of lags',
    r"nw|newey.*|hac": '{"NW": 2}, with the number of lags',
    r"conley|spatial.*": '{"Conley": 250, "lat": "lat", "lon": "lon"}, with the cutoff in km and two columns',
    r"dyad.*": '{"dyadic": "origin+destination"}, with the columns of a pair\'s two members',
    r"crv3|cr3|jack.*": '{"CRV3": "state"}, with the column of the clusters',
}
_SANDWICHES: dict[str, type[Sandwich]] = {
    "hetero": Sandwich,
    "CRV1": Sandwich,
    "CRV3": ClusterJackknife,
    "DK": DriscollKraay,
    "NW": NeweyWest,
    "Conley": Conley,
    "dyadic": Dyadic,
}


class Spelled(NamedTuple):
    """What a `vcov` asks for."""

    kind: str  # "model", "hetero", "posterior", or the key that names it: "CRV1", "DK", ...
    clusters: tuple[str, ...] = ()  # columns, or combinations such as "a^b"
    settings: Mapping[str, Any] = {}  # the further fields of its Covariance

    @property
    def traits(self) -> CovarianceTraits:
        """Which rows it links."""
        if reach := self.settings.get("reach"):
            return CovarianceTraits(self.kind, (reach.lat, reach.lon), reach.lag is not None)
        return CovarianceTraits(self.kind, self.clusters, "lag" in self.settings)


def _unknown(vcov: object, sample: Sample) -> TwowayError:
    unit, given = sample.unit_name, vcov
    keys = [str(key).lower() for key in (vcov if isinstance(vcov, Mapping) else [vcov])]
    examples = [text for pattern, text in _EXAMPLES.items() if any(re.fullmatch(pattern, key) for key in keys)]
    if isinstance(given, Mapping) and len(given) == 1:
        [given] = given.values()
    words = [str(word) for word in given] if isinstance(given, list | tuple) else [str(given).removeprefix("~")]
    text = "+".join(word.strip() for word in words)
    if examples:
        advice = f"Write vcov={examples[0]}."
    elif all(name.strip() in sample.frame for name in re.split(r"[+^]", text)):
        advice = f'To cluster, write vcov={{"CRV1": "{text}"}}.'
    elif _ROBUST.fullmatch(text.lower()):
        advice = (
            f'Write vcov="hetero" for heteroskedasticity-robust errors, or vcov={{"CRV1": "{unit}"}} to cluster by '
            "unit, which is what Stata's xtreg means by robust."
        )
    elif text.lower().startswith(("clu", "crv", "two")) or isinstance(vcov, Mapping):
        both = f', or vcov={{"CRV1": "{unit}+{sample.time_name}"}} for two ways' if sample.time_name else ""
        advice = f'To cluster, name the column: vcov={{"CRV1": "{unit}"}}{both}.'
    elif text.lower().startswith("boot"):
        advice = "Fit without it, and call `.bootstrap()` on the result."
    elif text.lower().startswith("wild"):
        advice = "Fit without it, and call `.wild_test()` on the result."
    else:
        advice = (
            f'Choose "model", "hetero", "posterior", {{"CRV1": "{unit}"}} to cluster, or a dict with the key "CRV3", '
            f'"DK", "NW", "Conley" or "dyadic".{suggestion(text, _NAMES)}'
        )
    return TwowayError(f"Unknown vcov {vcov!r:.60}. {advice}")


def _lag(lag: Any, kind: str, sample: Sample) -> int:
    """A number of lags, by default the fourth root of the number of periods."""
    if sample.time_name is None:
        raise TwowayError(f"The lags of vcov {kind!r} need the rows' order in time: name its column with time=.")
    if sample.calendar is None:
        raise TwowayError(f"The lags of vcov {kind!r} need the periods' order. {sample.calendar_problem}")
    lag = int(len(sample.calendar) ** 0.25) if lag is None else lag
    check_count("lag" if kind == "Conley" else kind, lag, 0)
    return int(lag)


def _reach(vcov: Mapping[str, Any], sample: Sample) -> Neighbourhood:
    for key in vcov:
        check_choice("key of vcov", key, ("Conley", "lat", "lon", "lag", "kernel"))
    cutoff, kernel, lag = vcov["Conley"], vcov.get("kernel", "uniform"), vcov.get("lag")
    if isinstance(cutoff, bool) or not isinstance(cutoff, Real) or not 0 < float(cutoff) < np.inf:
        raise TwowayError(f"Conley's cutoff must be a positive number of kilometres, not {cutoff!r}.")
    check_choice("kernel", kernel, ("uniform", "bartlett"))
    for key in ("lat", "lon"):
        if not isinstance(name := vcov.get(key), str):
            raise TwowayError(
                f'Name the columns of the coordinates, as in vcov={{"Conley": {cutoff:g}, "lat": "lat", "lon": "lon"}}.'
            )
        if name not in sample.frame:
            raise TwowayError(f"There is no column {name!r} for {key!r}.{suggestion(name, sample.frame.columns)}")
    lag = None if lag is None else _lag(lag, "Conley", sample)
    return Neighbourhood(float(cutoff), vcov["lat"], vcov["lon"], lag, kernel == "bartlett")


def parse_vcov(vcov: Vcov, sample: Sample) -> Spelled:
    """What the option asks for, once its columns are seen to be in the data."""
    if isinstance(vcov, str) and vcov in _NAMES:
        return Spelled(_NAMES[vcov])
    given = {vcov: None} if isinstance(vcov, str) else vcov
    if isinstance(given, Mapping) and "Conley" in given and given is vcov:
        return Spelled("Conley", (sample.unit_name,), {"reach": _reach(given, sample)})
    if not isinstance(given, Mapping) or len(given) != 1:
        raise _unknown(vcov, sample)
    [(kind, value)] = given.items()
    if kind in ("DK", "NW"):
        lag = _lag(value, kind, sample)
        return Spelled(kind, (sample.unit_name if kind == "NW" else str(sample.time_name),), {"lag": lag})
    if kind not in ("CRV1", "CRV3", "dyadic") or not isinstance(value, str):
        raise _unknown(vcov, sample)
    clusters = sample.clusters_in(value)
    if kind == "CRV3" and len(clusters) > 1:
        raise TwowayError(f'CRV3 leaves out the clusters of one column: name one, or write vcov={{"CRV1": "{value}"}}.')
    if kind == "dyadic" and len(clusters) != 2:
        raise TwowayError('Name the columns of a pair\'s two members, as in vcov={"dyadic": "origin+destination"}.')
    return Spelled(kind, clusters)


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
    by_pairs = Traits(problem, method, spelled.traits).is_jackknifed_in_one_step
    sandwich = PairJackknife if by_pairs else _SANDWICHES[spelled.kind]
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

"""The interface through which every likelihood enters, the built-in ones included."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jax import Array

from twoway_jax.errors import TwowayError, check_choice, check_flag
from twoway_jax.families.outcomes import OUTCOMES, TRIALS, Limits, read_limits

Extras = Mapping[str, Array]
Mean = Callable[[Array, Extras], Array]
CUTOFFS = "cuts"
OBSERVED = "observed"  # the name of the outcome's own mean, beside a family's further `means`
_BOUNDS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "increasing": (-np.inf, np.inf)}


@dataclass(frozen=True)
class Extra:
    """A common parameter besides the slopes: a number, or a vector of them.

    start: its first value, or a function from the NumPy array of outcomes to that value.
    constraint: "real", "positive", "increasing" (for a vector), or open bounds (lower, upper).
    floor: for a number whose lower bound is a proper limit of the likelihood, as a dispersion of zero is: a value just
        inside that bound. A search may rest there, and is corrected from there.
    iterate: for a family's one positive parameter, such as a scale: repeat its correction until it settles. One step
        falls short of a large bias.
    """

    start: float | Sequence[float] | Callable[[np.ndarray], Any] = 0.0
    constraint: str | tuple[float, float] = "real"
    floor: float | None = None
    iterate: bool = False

    def __post_init__(self) -> None:
        check_flag("iterate", self.iterate)
        if isinstance(self.constraint, str):
            check_choice("constraint", self.constraint, _BOUNDS)
        elif np.shape(self.constraint) != (2,) or not self.constraint[0] < self.constraint[1]:
            raise TwowayError(f"The constraint {self.constraint!r} must be a name, or (lower, upper) in that order.")

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval that the constraint allows."""
        lower, upper = _BOUNDS[self.constraint] if isinstance(self.constraint, str) else self.constraint
        return float(lower), float(upper)

    def start_for(self, y: np.ndarray) -> np.ndarray:
        """The parameter's first value, for these outcomes."""
        return np.asarray(self.start(y) if callable(self.start) else self.start, dtype=float)


@dataclass(frozen=True, eq=False)
class Family:
    """A likelihood for one row. Autodiff makes everything else from it.

    In each function, `eta` is the index x'beta + alpha + gamma + offset: a number, or for a categorical outcome a
    vector with one entry for each category but the base. `extra` is a dict of the extra parameters, the row's
    `columns` and, for an ordered outcome, the vector "cuts" of all cutoffs.

    loglik: (y, eta, extra) -> the log-likelihood, a number that is concave in `eta`.
    outcome: "binary", "ordered", "categorical", "count", "positive count", "successes" (out of `trials=`), "share"
        (in [0, 1]), "nonnegative", "positive" or "real". Ordered and categorical outcomes arrive as integers from 0,
        the base first. Successes arrive as their share of extra["trials"].
    mean: (eta, extra) -> the outcome's mean. Discrete outcomes get it from `loglik`; any other needs it for
        partial effects and predictions.
    extra: name -> `Extra`, or just a starting value.
    columns: names of further numeric columns of the data.
    sample: (key, eta, extra) -> one outcome. Discrete outcomes get it from `loglik`.
    quadrature: (eta, extra) -> (nodes, weights) that integrate products of two derivatives in `eta` over the
        outcome's law. Without it, discrete outcomes are summed over and real ones are taken as observed.
    censored_at: (lower, upper) of a real or positive outcome: each a number, None, or the name of a column, which
        then arrives in `extra`. A unit or period whose outcomes all lie at one of them has an infinite effect, and is
        dropped. A higher index must mean a higher outcome.
    error_scale: for a linear model with normal errors, the extra parameter that is their standard deviation. It
        opens the AR correction.
    canonical: a promise that the law sums to one and that its curvature in `eta` does not depend on y, which opens
        the SE and PE corrections. Without the promise both are found out by trial.
    quasi: `loglik` is a quasi-likelihood: only the mean that it implies is taken to be right. Errors are then a
        sandwich, and nothing that needs the outcome's law is offered.
    means: name -> (eta, extra) -> a further mean, such as a latent outcome's, for partial effects and predictions.
    """

    name: str
    loglik: Callable[[Array, Array, Extras], Array]
    outcome: str
    mean: Mean | None = None
    extra: Mapping[str, Extra | float | Sequence[float]] = field(default_factory=dict)
    columns: Sequence[str] = ()
    sample: Callable[[Array, Array, Extras], Array] | None = None
    quadrature: Callable[[Array, Extras], tuple[Array, Array]] | None = None
    censored_at: Limits = (None, None)
    error_scale: str | None = None
    canonical: bool = False
    quasi: bool = False
    means: Mapping[str, Mean] = field(default_factory=dict)

    takes_limits: ClassVar[bool] = False  # from the option `censored`, through `with_limits`

    def __post_init__(self) -> None:
        check_choice("outcome", self.outcome, OUTCOMES)
        for role in ("loglik", "mean", "sample", "quadrature"):
            function = getattr(self, role)
            if not callable(function) and (function is not None or role == "loglik"):
                raise TwowayError(f"The family's `{role}` must be a function, not {function!r}.")
        if not isinstance(self.extra, Mapping):
            raise TwowayError("The family's `extra` must be a dict from names to tw.Extra or to starting values.")
        if isinstance(self.columns, str):
            raise TwowayError(f"The family's `columns` must be a list of names: write [{self.columns!r}].")
        object.__setattr__(self, "censored_at", read_limits("censored_at", self.censored_at))
        kind = OUTCOMES[self.outcome]
        names = [*self.extra, *self.row_values, *([CUTOFFS] if kind.has_cutoffs else [])]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise TwowayError(f"The name {repeated[0]!r} stands twice among the extra parameters, columns and cutoffs.")
        if kind.ends != (None, None) and self.censored_at != (None, None):
            raise TwowayError(f"`censored_at` is for real outcomes: a {self.outcome!r} one's ends are known already.")
        if not isinstance(self.means, Mapping) or not all(map(callable, self.means.values())) or OBSERVED in self.means:
            raise TwowayError(f"The family's `means` must be a dict from names other than {OBSERVED!r} to functions.")
        if kind.labelled and (self.mean is not None or self.means):
            raise TwowayError(f"An {self.outcome!r} outcome takes no `mean`: its probabilities come from `loglik`.")
        if self.error_scale is not None and self.error_scale not in self.extra:
            raise TwowayError(f"`error_scale` is {self.error_scale!r}, which is not one of the extra parameters.")
        iterated = [extra.bounds for extra in self.extras.values() if extra.iterate]
        if iterated and (len(self.extra) > 1 or iterated != [_BOUNDS["positive"]]):
            raise TwowayError("`iterate` is for a family with one extra parameter, which is positive: leave it out.")
        check_flag("quasi", self.quasi)
        if self.quasi:
            self._check_quasi()

    def _check_quasi(self) -> None:
        if OUTCOMES[self.outcome].labelled:
            raise TwowayError(f"An {self.outcome!r} outcome's probabilities are its whole law: leave `quasi` out.")
        if self.mean is None:
            raise TwowayError("A quasi-likelihood is a model of the outcome's mean: give its `mean`.")
        for role in ("sample", "quadrature", "error_scale"):
            if getattr(self, role) is not None:
                raise TwowayError(f"A quasi-likelihood has no law for the outcome, so it takes no `{role}`.")

    def shift(self, extra: Extras) -> Array | float:
        """What the family itself adds to the index that it is handed."""
        return 0.0

    def with_limits(self, limits: Limits) -> "Family":
        """The same likelihood censored at other limits, for a family that takes the option `censored`."""
        raise TwowayError(f"`censored` has no meaning for the family {self.name!r}: leave it out, or choose 'tobit'.")

    def check_mean_name(self, name: str) -> None:
        """Refuse a name that is neither the outcome's own mean nor one of the further `means`."""
        if name != OBSERVED and not self.means:
            raise TwowayError(f"The family {self.name!r} has only the {OBSERVED} outcome: leave `outcome` out.")
        check_choice("outcome", name, (OBSERVED, *self.means))

    @property
    def data_columns(self) -> tuple[str, ...]:
        """The columns that the family reads: its `columns`, and those with limits, which have no partial effect."""
        limits = (limit for limit in self.censored_at if isinstance(limit, str) and limit not in self.columns)
        return (*self.columns, *limits)

    @property
    def row_values(self) -> tuple[str, ...]:
        """The names in `extra` that hold a row's own data."""
        return (*self.data_columns, TRIALS) if OUTCOMES[self.outcome].has_trials else self.data_columns

    @property
    def extras(self) -> dict[str, Extra]:
        """The extra parameters, with each bare starting value made an `Extra`."""
        return {name: spec if isinstance(spec, Extra) else Extra(spec) for name, spec in self.extra.items()}

    def __repr__(self) -> str:
        return f"Family({self.name!r}, outcome={self.outcome!r})"

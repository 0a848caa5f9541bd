"""Each design's outcome given its index. Means come from the families, and so do draws unless they are written here.

A draw that is written here fixes the panel that a seed gives, or supplies the law that a quasi-likelihood lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from jax import Array
from numpy.random import Generator

from twoway_jax.core import law
from twoway_jax.core.model import Model
from twoway_jax.families import FAMILIES
from twoway_jax.families.outcomes import OUTCOMES
from twoway_jax.runtime.compiled import in_float64

Noise = Callable[..., np.ndarray]
Drawn = tuple[np.ndarray, np.ndarray]  # y, and what is lagged
TRIALS = 4  # of a binomial outcome, and a beta share's precision


def key_from(rng: Generator) -> np.ndarray:
    """Raw JAX key data from a NumPy generator."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


@dataclass(frozen=True)
class Law:
    """A built-in family as a design uses it.

    Its functions take the index (d, ...) and the design's parameters: all of its cutoffs, σ or the dispersion.
    """

    family: str
    sampler: Callable[[Generator, np.ndarray, np.ndarray], Drawn] | None = None
    lagged: Callable[[np.ndarray], np.ndarray] = lambda y: y  # of an outcome that the family draws
    binary_lag: bool = True  # the lag is whether that exceeds the design's threshold

    @property
    def labelled(self) -> bool:
        """Whether the outcome is a category."""
        return OUTCOMES[FAMILIES[self.family].outcome].labelled

    @property
    def parameter(self) -> str | None:
        """The design's parameter that the law reads."""
        family = FAMILIES[self.family]
        if self.labelled:
            return "cutoffs" if OUTCOMES[family.outcome].has_cutoffs else "n_categories"
        return next(iter(family.extra), None)

    @property
    def options(self) -> tuple[tuple[str, float], ...]:
        """What `fit` needs beside the family."""
        return tuple((name, TRIALS) for name in FAMILIES[self.family].row_values)

    @in_float64
    def _through(self, program: Callable[..., Array], eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        family, table = FAMILIES[self.family], eta.reshape(len(eta), 1, -1)
        if self.parameter == "cutoffs":
            model, parameters = Model(family, len(parameters) + 1, first_cutoff=float(parameters[0])), parameters[1:]
        else:
            model = Model(family, (len(eta) + 1) * OUTCOMES[family.outcome].finite, ((),) * len(family.extra))
        columns = {name: np.full(table.shape[1:], float(value)) for name, value in self.options}
        return np.asarray(program(model, table, parameters, columns)).reshape(-1, *eta.shape[1:])

    def means(self, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(outcomes, ...): the mean, or each category's probability."""
        return self._through(law.means, eta, parameters)

    def draw(self, rng: Generator, eta: np.ndarray, parameters: np.ndarray) -> Drawn:
        """The outcomes, and what a dynamic design takes its lag from. Raises a ValueError where they overflow."""
        if self.sampler is not None:
            return self.sampler(rng, eta, parameters)
        y = self._through(lambda model, *rows: law.draws(model, key_from(rng), *rows), eta, parameters)[0]
        if not np.all(np.abs(y) < 2.0**62):
            raise ValueError("The outcomes overflow.")
        return y.astype(int) if OUTCOMES[FAMILIES[self.family].outcome].discrete else y, self.lagged(y)


def lognormal(mean: np.ndarray, relative_variance: np.ndarray, shock: np.ndarray) -> np.ndarray:
    """A flow with this mean and this variance over its square, from a standard normal shock."""
    log_variance = np.log1p(relative_variance)
    return mean * np.exp(np.sqrt(log_variance) * shock - log_variance / 2)


def _binary(noise: Noise, rng: Generator, eta: np.ndarray, _: np.ndarray) -> Drawn:
    y = (eta[0] + noise(rng, size=eta.shape[1:]) > 0).astype(int)
    return y, y


def _ordered(noise: Noise, rng: Generator, eta: np.ndarray, cutoffs: np.ndarray) -> Drawn:
    latent = eta[0] + noise(rng, size=eta.shape[1:])
    return 1 + np.searchsorted(cutoffs, latent), latent


def _choice(rng: Generator, eta: np.ndarray, _: np.ndarray) -> Drawn:
    indices = np.concatenate([np.zeros_like(eta[:1]), eta])
    y = 1 + np.argmax(indices + rng.gumbel(size=indices.shape), axis=0)
    return y, y == 2


def _count(rng: Generator, eta: np.ndarray, dispersion: np.ndarray) -> Drawn:
    mixing = rng.gamma(1 / dispersion, dispersion, eta.shape[1:]) if dispersion.size else 1.0
    y = rng.poisson(mixing * np.exp(eta[0]))
    return y, y > 0


def _flow(rng: Generator, eta: np.ndarray, _: np.ndarray) -> Drawn:
    """A count in lots of random size: it has zeros, is no whole number, and varies more than a Poisson outcome."""
    y = rng.gamma(rng.poisson(np.exp(eta[0])))
    return y, y > 0


def _share(rng: Generator, eta: np.ndarray, _: np.ndarray) -> Drawn:
    y = rng.beta(TRIALS * scipy.special.expit(eta[0]), TRIALS * scipy.special.expit(-eta[0]))
    return y, y > 0.5


def _successes(rng: Generator, eta: np.ndarray, _: np.ndarray) -> Drawn:
    y = rng.binomial(TRIALS, scipy.special.expit(eta[0]))
    return y, y > TRIALS / 2


def _normal(rng: Generator, eta: np.ndarray, sigma: np.ndarray) -> Drawn:
    y = rng.normal(eta[0], sigma)
    return y, y


_PARTICULAR = (
    Law("logit", partial(_binary, Generator.logistic)),
    Law("probit", partial(_binary, Generator.normal)),
    Law("ologit", partial(_ordered, Generator.logistic)),
    Law("oprobit", partial(_ordered, Generator.normal)),
    Law("mlogit", _choice),
    Law("poisson", _count),
    Law("negbin", _count),
    Law("gaussian", _normal, binary_lag=False),
    Law("ppml", _flow),
    Law("fractional", _share),
    Law("binomial", _successes),
    Law("tobit", binary_lag=False),
    Law("gamma", lagged=np.log, binary_lag=False),
    Law("ztpoisson", lagged=lambda y: y > 1),
)
LAWS = {name: Law(name) for name in FAMILIES} | {one.family: one for one in _PARTICULAR}

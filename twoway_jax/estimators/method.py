"""What a method of estimation is, what it returns, and the plain records that keep its estimates.

A record does not depend on the table's layout: it goes by label, and by row of the sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.refusals import obstacle
from twoway_jax.compatibility.traits import MethodTraits, Traits
from twoway_jax.core.averaging import Request
from twoway_jax.core.layout import UNIT
from twoway_jax.core.panel import Params
from twoway_jax.covariances.covariance import Covariance, Influence
from twoway_jax.errors import Refusal
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.solvers.newton import Maximum

Record = dict[str, Any]  # of JSON's values and NumPy arrays
_SAME_LIKELIHOOD = 1e-8


def key_from(seed: int, *stream: int) -> np.ndarray:
    """Raw JAX key data (2,) for a seed, and for independent streams from it."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


class Averages(NamedTuple):
    """The corrected values (q,) of some averages, and their joint influence."""

    values: np.ndarray
    influence: Influence


@dataclass(frozen=True, eq=False)
class Effects(ABC):
    """The fixed effects that go with a method's coefficients."""

    params: Params  # all of θ, for the centred regressors
    unit_effects: ClassVar[str | None] = None  # what the units' effects are, if not plain estimates

    @abstractmethod
    def variances(self, matrix: Any, covariance: Covariance) -> tuple[np.ndarray, str]:
        """Of the linear functions `matrix` θ, with θ as in `levels.positions`; and where they come from, in words."""

    @property
    def attrs(self) -> dict[str, str]:
        """What a table that rests on these effects says of them."""
        return {} if self.unit_effects is None else {"unit_effects": self.unit_effects}

    def around(self, units: np.ndarray) -> Iterator[tuple[Any, Any]]:
        """The shifts (d, m) of these units' effects that a predicted mean is averaged over, each with its chance."""
        yield 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Result(ABC):
    """What a method found. Inference asks it for influences, averages, effects and a record, and for nothing else."""

    method: "Method"
    problem: Problem  # with the rows that the method used

    @property
    @abstractmethod
    def coef(self) -> np.ndarray:
        """(p,) in the order of `problem.names`."""

    @property
    @abstractmethod
    def loglik(self) -> float:
        """The log-likelihood, without any penalty, at the estimate."""

    @abstractmethod
    def influence(self) -> Influence:
        """Of the coefficients."""

    @abstractmethod
    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        """The bias-corrected means of the requests' quantities."""

    @abstractmethod
    def effects(self) -> Effects:
        """The fixed effects, for their table and for predictions."""

    @abstractmethod
    def record(self) -> Record:
        """All that the method's `restore` needs."""

    def score_influence(self, wider: Problem) -> Influence:
        """Of the coefficients that `wider` adds, taken at this estimate: its weighted rows sum to a Newton step from 0.

        `wider` has the same rows and its added terms last, in `sample`, `terms` and `centre` but not in `panel`. Only
        the estimators that are free of the units' effects have this, since any other's score is biased.
        """
        raise NotImplementedError

    def notes(self) -> list[str]:
        """What a reader should know of the estimates. A note that warns is a `Caution`."""
        return []

    def costly_notes(self) -> list[str]:
        """Those that take further estimation."""
        return []

    def error_notes(self, covariance: Covariance) -> list[str]:
        """What a reader should know of their standard errors under this covariance."""
        return []

    def remaining_bias(self) -> np.ndarray:
        """(p,) a rough size of the bias that the method leaves, in standard errors; zero where it has no measure."""
        return np.zeros(len(self.coef))

    def facts(self) -> dict[str, str]:
        """The method's lines at the head of a summary."""
        return {}

    @property
    def traits(self) -> MethodTraits:
        return self.method.traits

    @property
    def second_stage(self) -> "Result":
        """The method's own result. With instruments, its errors leave out the first stage's noise."""
        return self

    def with_second_stage(self, result: "Result") -> "Result":
        """Another result for the same model, with this one's first stage if it has one."""
        return result

    @property
    def converged(self) -> bool:
        """False only for chains that stopped short: every other failure raises."""
        return True

    @property
    def estimated(self) -> "Result":
        """The method's own result at the reported coefficients, without a first stage or a bootstrap around it."""
        return self

    @property
    def unrefined(self) -> "Result":
        """Likewise, before any bootstrap."""
        return self

    @property
    def refinement(self) -> str | None:
        """What was done to the method's estimate afterwards, such as a bootstrap."""
        return None


@dataclass(frozen=True)
class Method(ABC):
    """An estimator. The class says what it takes, and an instance holds its settings with nothing left to choose."""

    name: ClassVar[str]
    title: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ()  # which of the options that only some methods have
    corrects: ClassVar[bool] = True
    samples: ClassVar[bool] = False  # it draws from a posterior, so a weighted unit is laid out as so many copies
    rebuilds_lags: ClassVar[bool] = False  # it needs each dynamic column as a known function of earlier outcomes

    @classmethod
    def obstacle(cls, problem: Problem) -> Refusal | None:
        """Why the method does not suit the model; None if it does."""
        return obstacle(f"method={cls.name!r}", Traits(problem))

    @classmethod
    def plan(cls, options: Options, problem: Problem) -> "Method":
        """The method with its settings for this problem, once it is seen to suit it."""
        if refusal := cls.obstacle(problem):
            raise refusal
        return cls.settle(options, problem)

    @classmethod
    @abstractmethod
    def settle(cls, options: Options, problem: Problem) -> "Method":
        """Choose the defaults for a problem that the method suits."""

    @abstractmethod
    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> Result:
        """Estimate, or raise a ConvergenceError. `key` is raw JAX key data for whatever the method draws."""

    @classmethod
    @abstractmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> Result:
        """The result whose `record()` this is. Nothing is estimated again."""

    @classmethod
    def run(cls, options: Options, first: FirstFit, progress: bool = False) -> tuple[Result, str | None]:
        """Plan and fit. A method that chooses among others also gives its reason."""
        return cls.plan(options, first.problem).fit(first, key_from(options.seed), progress), None

    @classmethod
    def as_run(cls, options: Options, first: FirstFit, result: Result) -> Options:
        """The options with whatever `run` chose written into them."""
        return replace(options, method=result.method.name)

    @staticmethod
    def relative_cost(problem: Problem) -> float:
        """About how many times as long as method="analytical" a fit and its partial effects take, by shapes alone."""
        return 1.0

    def precompile(self, first: FirstFit) -> None:
        """Call the programs that are worth compiling ahead. The MLE holds only shapes."""
        return

    @property
    def traits(self) -> MethodTraits:
        return MethodTraits(self.name, self.corrects, self.samples, bandwidth=self.bandwidth)

    @property
    def correction(self) -> str | None:
        """The penalty or prior in use, for a method that has one."""
        return None

    @property
    def bandwidth(self) -> int:
        return 0


class Mismatch(Exception):
    """The model that was set up again is not the one that was estimated. The text says what differs."""


def pack_effects(problem: Problem, effects: dict[str, Any] | None) -> Record | None:
    """The fixed effects without the layout's padding, for a record."""
    sizes = {side: len(problem.labels(side)) for side in problem.sample.sides}
    if UNIT in sizes:
        sizes[UNIT] = problem.n_unit_columns
    return effects and {side: np.asarray(effects[side])[..., :size] for side, size in sizes.items()}


def unpack_effects(problem: Problem, stored: Record | None) -> Any:
    """A record's fixed effects, padded for this problem's layout."""
    return stored and {
        side: np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, problem.panel.layout.size(side) - values.shape[-1])])
        for side, values in stored.items()
    }


def pack_params(problem: Problem, params: Params | None) -> Record | None:
    """The common parameters and the fixed effects, for a record."""
    return params and {"common": np.asarray(params.common), "effects": pack_effects(problem, params.effects)}


def unpack_params(problem: Problem, stored: Record | None) -> Any:
    """The parameters that `pack_params` recorded."""
    return stored and Params(stored["common"], unpack_effects(problem, stored["effects"]))


def pack_point(problem: Problem, params: Params, found: Maximum) -> Record:
    """An estimate with its log-likelihood and the root of its covariance, for a record."""
    root = np.asarray(found.arrow.common_root)
    return {"params": pack_params(problem, params), "loglik": float(found.loglik), "root": root}


def unpack_point(problem: Problem, record: Record, factor: Callable[[Params], Maximum]) -> Maximum:
    """The factor of J is evaluated again at the stored estimates; nothing is estimated."""
    found = factor(unpack_params(problem, record["params"]))
    loglik = float(found.loglik)
    if not abs(loglik - record["loglik"]) <= _SAME_LIKELIHOOD * (1 + abs(loglik)):
        raise Mismatch(f"the log-likelihood was {record['loglik']:.10g} and is now {loglik:.10g}")
    # The recorded root gives the coefficients' errors to the last digit, on any hardware.
    loglik, root = jax.device_put((np.float64(record["loglik"]), record["root"]))
    return found._replace(loglik=loglik, arrow=found.arrow._replace(common_root=root))

"""Simulated networks: every ordered pair of nodes in every period, with three sets of effects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, check_choice, check_count
from twoway_jax.families import Family
from twoway_jax.simulation.designs import PanelDesign, Simulated, Tables, generator_of
from twoway_jax.simulation.laws import LAWS, Law, lognormal

_FLOWS = "ppml"
_NETWORK_LAWS = {"logit": LAWS["logit"], "probit": LAWS["probit"], _FLOWS: LAWS["poisson"]}  # flows take the mean alone
_SHARED = ("n_units", "n_periods", "dynamic", "lag_coef", "z_coef", "unit_sd", "period_sd", "z_persistence", "z_sd")
_OF_FLOWS = {"variance_power": (-np.inf, np.inf), "error_persistence": (-1, 1)}
_POPULATION_ROWS, _POPULATION_SEED = 5_000_000, 2**63


@dataclass(frozen=True)
class NetworkDesign(PanelDesign):
    """`n_units` counts the nodes. `simulate_network` describes the rest."""

    variance_power: float = 1.0
    error_persistence: float = 0.3

    counted = "{} nodes"

    @classmethod
    def parameters(cls) -> list[str]:
        return [*_SHARED, *_OF_FLOWS]

    @classmethod
    def of(cls, family: str | Family, **given: Any) -> "NetworkDesign":
        name = family.name if isinstance(family, Family) else family
        check_choice("family to simulate on a network", name, _NETWORK_LAWS)
        for key in given:
            check_choice("parameter of a network", key, cls.parameters())
        of_flows = {key: given.pop(key) for key in _OF_FLOWS if key in given}
        for key, value in of_flows.items():
            if name != _FLOWS:
                raise TwowayError(f"`{key}` has no meaning for the family {name!r}: leave it out.")
            lower, upper = _OF_FLOWS[key]
            if not (isinstance(value, Real) and lower < float(value) < upper):
                raise TwowayError(f"`{key}` must be a number between {lower} and {upper}, not {value!r}.")
        plain = PanelDesign.of("logit", **given)
        check_count("the number of nodes", plain.n_units, 3)
        if len(plain.lag_coef) > (name != _FLOWS):
            raise TwowayError("A simulated network takes one lag of a binary outcome, and none of a flow.")
        return replace(cls(**vars(plain)), family=name, **of_flows)

    @property
    def law(self) -> Law:
        return _NETWORK_LAWS[self.family]

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self.terms)} | origin^time + destination^time + origin^destination"

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family, "unit": "origin^destination", "time": "time"}

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(~np.eye(self.n_units, dtype=bool))

    def tables(self, rng: np.random.Generator) -> Tables:
        """Tables (T, pairs). A first period, from the static model, supplies the first lag."""
        origin, destination = self._pairs
        by_pair, z, shock = rng.normal(size=(3, len(origin)))
        lag, periods, rho = np.zeros(len(origin)), [], self.error_persistence
        for _ in range(1 + self.n_periods):
            sending, receiving = rng.normal(0, self.period_sd, (2, self.n_units))
            effects = self.unit_sd * by_pair + sending[origin] + receiving[destination]
            z = self.z_persistence * z + effects + rng.normal(0, self.z_sd, len(z))
            index = sum(self.lag_coef) * lag + self.z_coef * z + effects
            if self.family == _FLOWS:
                shock = rho * shock + np.sqrt(1 - rho**2) * rng.normal(size=len(z))
                mean = np.exp(index)
                y = lognormal(mean, mean ** (self.variance_power - 2), shock)
            else:
                y = self.law.draw(rng, index[None], np.zeros(0))[0]
            periods.append((y, np.stack([lag, z]), index[None]))
            lag = y
        return Tables(*(np.stack(parts, -2) for parts in zip(*periods[1:], strict=True)))

    def frame(self, tables: Tables) -> pd.DataFrame:
        origin, destination = (np.repeat(nodes + 1, self.n_periods) for nodes in self._pairs)
        time = np.resize(np.arange(self.n_periods) + 1, len(origin))
        values = {"y": tables.y, "z": tables.x[1], "lag_y": tables.x[0]}
        ids = {"origin": origin, "destination": destination, "time": time}
        return pd.DataFrame(ids | {name: table.T.ravel() for name, table in values.items()})

    def _population(self) -> Iterator[Tables]:
        for number in range(1 + _POPULATION_ROWS // (self.n_units**2 * self.n_periods)):
            yield self.tables(generator_of(_POPULATION_SEED, number))


def simulate_network(
    family: str | Family = "ppml",
    n_nodes: int = 50,
    n_periods: int = 5,
    dynamic: bool = False,
    seed: int = 0,
    *,
    replication: int = 0,
    **parameters: float | Sequence[float],
) -> Simulated:
    """Draw a network whose index is lag_coef · lag_y + z_coef · z + the effects of the pair and of its two nodes.

    Args:
        family: logit, probit, or ppml for positive flows.
        dynamic: put a binary outcome's lag in the index.
        replication: which of the seed's networks to draw. `study(network=True)` runs over 0, 1, 2, ...
        lag_coef (0.5), z_coef (1): the true coefficients.
        unit_sd (0.25), period_sd (0.25): of the pairs' normal effects, and of the nodes' in each period.
        z_persistence (0.5), z_sd (√0.5): z is the row's effects, plus these multiples of its lag and of a normal shock.
        variance_power (1): a flow is lognormal, and its variance is this power of its mean.
        error_persistence (0.3): the correlation of a pair's shocks to the flow from one period to the next.
    """
    check_count("seed", seed, 0)
    check_count("replication", replication, 0)
    design = NetworkDesign.of(family, n_units=n_nodes, n_periods=n_periods, dynamic=dynamic, **parameters)
    return Simulated(design, design.tables(generator_of(seed, replication)))

"""The simulated designs of the studies in `configs/`, by the names that a config's `scenario` key gives them."""

from twoway_jax.simulation.scenario import Scenario
from twoway_jax_scenarios.histories import Assumptions, OutcomeFeedback, Persistent, Trends, Untidy
from twoway_jax_scenarios.policies import Endogenous, Gravity, StaggeredAdoption

SCENARIOS: dict[str, type[Scenario]] = {
    "endogenous": Endogenous,
    "assumptions": Assumptions,
    "feedback": OutcomeFeedback,
    "untidy": Untidy,
    "persistent": Persistent,
    "gravity": Gravity,
    "trends": Trends,
    "staggered": StaggeredAdoption,
}

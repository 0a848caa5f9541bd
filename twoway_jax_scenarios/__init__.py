"""The simulated designs of the studies in `configs/`, by the names that a config's `scenario` key gives them."""

from twoway_jax.simulation.scenario import Scenario
from twoway_jax_scenarios.assumptions import Assumptions
from twoway_jax_scenarios.endogenous import Endogenous
from twoway_jax_scenarios.feedback import OutcomeFeedback
from twoway_jax_scenarios.gravity import Gravity
from twoway_jax_scenarios.persistent import Persistent
from twoway_jax_scenarios.staggered import StaggeredAdoption
from twoway_jax_scenarios.trends import Trends
from twoway_jax_scenarios.untidy import Untidy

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

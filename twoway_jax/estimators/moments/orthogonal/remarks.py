"""What a summary says of an orthogonal fit. To its reader, the working prior is a first guess."""

from collections.abc import Mapping

import numpy as np

from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations
from twoway_jax.estimators.moments.orthogonal.lengths import n_drawn
from twoway_jax.estimators.moments.orthogonal.spells import Spells
from twoway_jax.rules_of_thumb import COARSE_NODES, NOTABLE_DRAWS_ERROR, NOTABLE_ROWS_FOR_AN_EFFECT, VERY_SHORT_PANEL


def most_paths_drawn(spells: Spells) -> int:
    """For the longest spell of any host; 0 if every spell's are listed."""
    return n_drawn(spells.problem, int(spells.problem.devices.from_each_host(spells.length.max()).max()))


def facts(equations: OrthogonalEquations, draws_error: float | None) -> dict[str, str]:
    """The lines at the head of the summary."""
    spells, total = equations.spells, equations.spells.problem.devices.total
    spreads = ", ".join(f"{spread:.3g}" for spread in np.linalg.norm(equations.prior.root, axis=1))
    found = {
        "Unit effects": f"not estimated; a first guess (normal, s.d. {spreads}) that sensitivity() checks",
        "Ridge": f"{equations.ridge:g}; a smaller one relies less on that guess",
        "Likelihood": "averaged over that guess, so not comparable with another method's",
    }
    if draws_error is not None:
        found["Simulation"] = (
            f"{most_paths_drawn(spells)} histories of the outcome for each long unit; "
            f"adds noise of up to {draws_error:.2f} standard errors"
        )
    if (subsample := equations.sampling.usual) is not None:
        share = total(subsample.is_taken.sum()) / total(len(spells.length))
        found["Subsample"] = (
            f"{share:.0%} of the units give the first guess, and the derivatives in the standard errors"
        )
    return found


def notes_on_settings(moves: Mapping[str, tuple[str, float]], draws_error: float | None) -> list[str]:
    """On the large `moves` under other settings, and the drawn paths' noise. Both are in standard errors."""
    found: list[str] = []
    if moves:
        sizes = (
            f"{name} moves by about {size:.1f} standard errors under '{variant}'"
            if np.isfinite(size)
            else f"there is no estimate under '{variant}'"
            for variant, (name, size) in moves.items()
        )
        text = (
            f"Report the range that sensitivity() gives beside the estimates: {listing(sizes)}. The units have too few "
            "consecutive rows for the data alone to settle them, so the first guess of the unit effects matters."
        )
        found.append(Caution(text, "The estimates are sensitive to the estimator's settings."))
    if draws_error is not None and draws_error > NOTABLE_DRAWS_ERROR:
        found.append(
            f"Report the seed with the estimates: another would move some by about {draws_error * 2**0.5:.2f} standard "
            "errors, since the outcome has too many possible histories to list. The standard errors include this noise."
        )
    return found


def notes(equations: OrthogonalEquations) -> list[str]:
    """What to check or to do."""
    spells, problem, found = equations.spells, equations.spells.problem, []
    if problem.n_kept / problem.devices.total(len(spells.length)) <= VERY_SHORT_PANEL:
        found.append(
            "Check partial effects with sensitivity(ape=True). With about three consecutive rows a unit or fewer, they "
            "depend in part on the first guess of the unit effects."
        )
    n_effects = problem.n_further_effects // problem.model.index_dim
    if problem.n_kept < NOTABLE_ROWS_FOR_AN_EFFECT * n_effects:
        found.append(
            "Compare with method='analytical', which also corrects for the fixed effects beside the units'. These rest "
            f"on about {problem.n_kept / n_effects:.0f} rows each, which can bias the estimates here by "
            f"{n_effects / problem.n_kept:.0%}."
        )
    if equations.prior.coarseness > COARSE_NODES:
        found.append(
            "Compare with method='analytical'. The unit effects vary too widely for this estimator to average over "
            "them precisely, which may leave a bias."
        )
    return found

"""How far a root moves under choices that should not matter, and what a summary says of them.

They are the ridge, the drawn paths and the working prior, which to a summary's reader is a first guess.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.moments.orthogonal.equations import OrthogonalEquations, SpellMoments
from twoway_jax.estimators.moments.orthogonal.lengths import n_drawn
from twoway_jax.estimators.moments.orthogonal.prior import admits, other_priors
from twoway_jax.estimators.moments.orthogonal.sampling import Subsample
from twoway_jax.estimators.moments.parameters import Sparse
from twoway_jax.estimators.moments.roots import Root
from twoway_jax.rules_of_thumb import (
    COARSE_NODES,
    NOTABLE_DRAWS_ERROR,
    NOTABLE_ROWS_FOR_AN_EFFECT,
    VERY_SHORT_PANEL,
    WORRYING_MOVE,
)

_SPELLS_FOR_THE_DRAWS = 250
_LARGER_SUBSAMPLE = 4  # times the usual one


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Each other choice costs one pass over the spells and one Newton step, with the root's own Jacobian."""

    root: Root[SpellMoments]
    key: np.ndarray  # to draw other paths with
    _roots: dict[str, Root[SpellMoments] | None] = field(default_factory=dict)

    @cached_property
    def variants(self) -> dict[str, OrthogonalEquations]:
        """The equations under the other choices, by name."""
        equations = self.root.point.equations
        priors = other_priors(equations.spells, equations.prior)
        others = {name: replace(equations, prior=prior) for name, prior in priors.items()}
        return {"ridge / 10": replace(equations, ridge=equations.ridge / 10)} | others

    def root_under(self, name: str) -> Root[SpellMoments] | None:
        """None where the step leads to no admissible estimate."""
        if name not in self._roots:
            root, equations = self.root, self.variants[name]
            other = Root.one_step(equations.at(root.point.theta), root.inverse)
            self._roots[name] = (
                other if np.isfinite(other.theta).all() and admits(equations.spells, other.theta) else None
            )
        return self._roots[name]

    def _pulls(self, by_spell: Sparse) -> np.ndarray:
        """(n, p) how far some moments (n, P) move the coefficients, per unit of their weight in the mean."""
        layout = self.root.point.equations.spells.layout
        return np.asarray(by_spell @ self.root.inverse.times(np.eye(layout.n_common, layout.size), transposed=True).T)

    @cached_property
    def _errors(self) -> np.ndarray:
        """(p,) the coefficients' standard errors, with independent spells."""
        point, spells = self.root.point, self.root.point.equations.spells
        return np.asarray(np.sqrt(spells.mean(self._pulls(point.by_spell) ** 2) / spells.count))

    def _changes(self, equations: OrthogonalEquations) -> np.ndarray:
        """(n, p) how far these equations' spells move the coefficients, in standard errors per unit of their weight."""
        root = self.root
        changes = equations.at(root.point.theta).by_spell - root.point.by_spell[equations.spells.numbers]
        return np.asarray(self._pulls(changes) / self._errors)

    def _moves_on(self, name: str, subsample: Subsample) -> np.ndarray:
        """(p,) in standard errors, as a subsample estimates them; zero where its own noise could explain them."""
        equations = self.variants[name].on(subsample)
        changes, spells = self._changes(equations), equations.spells
        spared = np.maximum(1 - subsample.chances[spells.numbers], 0.0)
        noise = np.sqrt(spells.mean(changes**2 * (spells.weight * spared)[:, None]))
        moves = np.nan_to_num(np.abs(spells.mean(changes)), nan=np.inf, posinf=np.inf)
        return np.where(moves < 2 * noise, 0.0, moves)

    def _moves(self, name: str) -> np.ndarray:
        """(p,) in standard errors. The usual subsample clears most variants, and a larger one measures the rest."""
        sampling = self.root.point.equations.sampling
        if sampling.usual is not None:
            if (moves := self._moves_on(name, sampling.usual)).max() < 0.8 * WORRYING_MOVE:
                return moves
            n_taken, n_spells = sampling.spells.problem.devices.total(
                [sampling.usual.is_taken.sum(), len(sampling.spells.length)]
            )
            if (size := _LARGER_SUBSAMPLE * n_taken) < n_spells / 2:
                return self._moves_on(name, sampling.subsample(size))
        other = self.root_under(name)
        steps = np.inf if other is None else np.abs(other.theta - self.root.theta)[: len(self._errors)]
        return np.asarray(steps / self._errors)

    @cached_property
    def worrying_moves(self) -> dict[str, tuple[str, float]]:
        """By variant, the coefficient that moves most and its move in standard errors, where that is large."""
        names = self.root.point.equations.spells.problem.names
        moves = {name: self._moves(name) for name in self.variants if names}
        return {name: (names[one.argmax()], one.max()) for name, one in moves.items() if one.max() > WORRYING_MOVE}

    @cached_property
    def _most_paths_drawn(self) -> int:
        """For the longest spell of any host; 0 if every spell's are listed."""
        spells = self.root.point.equations.spells
        return n_drawn(spells.problem, int(spells.problem.devices.from_each_host(spells.length.max()).max()))

    @cached_property
    def _draws_error(self) -> float:
        """The largest s.d. that the drawn paths give a coefficient, in standard errors: some are drawn again."""
        if not self._most_paths_drawn:
            return 0.0
        equations = self.root.point.equations
        again = equations.on(equations.sampling.subsample(_SPELLS_FOR_THE_DRAWS)).with_drawn_paths(self.key)
        variances = again.spells.mean(self._changes(again) ** 2) / (2 * equations.spells.count)
        return float(np.sqrt(variances.max(initial=0.0)))

    def facts(self) -> dict[str, str]:
        """The lines at the head of the summary."""
        equations = self.root.point.equations
        spells, total = equations.spells, equations.spells.problem.devices.total
        spreads = ", ".join(f"{spread:.3g}" for spread in np.linalg.norm(equations.prior.root, axis=1))
        found = {
            "Unit effects": f"not estimated; a first guess (normal, s.d. {spreads}) that sensitivity() checks",
            "Ridge": f"{equations.ridge:g}; a smaller one relies less on that guess",
            "Likelihood": "averaged over that guess, so not comparable with another method's",
        }
        if self._most_paths_drawn:
            found["Simulation"] = (
                f"{self._most_paths_drawn} histories of the outcome for each long unit; "
                f"adds noise of up to {self._draws_error:.2f} standard errors"
            )
        if (subsample := equations.sampling.usual) is not None:
            share = total(subsample.is_taken.sum()) / total(len(spells.length))
            found["Subsample"] = (
                f"{share:.0%} of the units give the first guess, and the derivatives in the standard errors"
            )
        return found

    def notes(self) -> list[str]:
        """On the large moves under other settings, and the drawn paths' noise."""
        found: list[str] = []
        if moves := self.worrying_moves:
            sizes = (
                f"{name} moves by about {size:.1f} standard errors under '{variant}'"
                if np.isfinite(size)
                else f"there is no estimate under '{variant}'"
                for variant, (name, size) in moves.items()
            )
            text = (
                f"Report the range that sensitivity() gives beside the estimates: {listing(sizes)}. The units have too "
                "few consecutive rows for the data alone to settle them, so the first guess of the unit effects "
                "matters."
            )
            found.append(Caution(text, "The estimates are sensitive to the estimator's settings."))
        if self._draws_error > NOTABLE_DRAWS_ERROR:
            found.append(
                "Report the seed with the estimates: another would move some by about "
                f"{self._draws_error * 2**0.5:.2f} standard errors, since the outcome has too many possible histories "
                "to list. The standard errors include this noise."
            )
        return found


def notes_on_the_panel(equations: OrthogonalEquations) -> list[str]:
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

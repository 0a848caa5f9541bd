"""What is computed for one spell: its table of log probabilities, and the weights on that table's cells.

With f_g a path's likelihood at node g, masses m, p = Σ m_g f_g, z_g = √m_g f_g / p and s = ∂ ln p/∂θ:

    a = (E[z z′] + λ I)⁻¹ z(y)        moment = s(y) − E[(z′a) s]

The moment is linear in the derivatives of the cells' log probabilities, and an average in the cells' values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from twoway_jax.core.model import Columns, Model
from twoway_jax.estimators.moments.orthogonal import paths as path_sets
from twoway_jax.estimators.moments.orthogonal.paths import Chain, Paths
from twoway_jax.runtime.compiled import computed_once

_IMPOSSIBLE = -1e4  # a log probability
_NEGLIGIBLE = 1e-100  # a probability whose square is still a number


class SpellForm(NamedTuple):
    """What a program is compiled for.

    A spell sees θ through its local parameters: the slopes (d, c) of the columns that are built from earlier outcomes,
    the extra parameters, the rest (d, T) of each row's index, and a level (d,). So neither its work nor its program
    depends on the other regressors.
    """

    model: Model
    chain: Chain
    mesh: Mesh | None = None


class Spell(NamedTuple):
    """One spell's data. Rows past its end repeat its last, with the outcome 0, which is certain there."""

    y: Array  # (T,)
    present: Array  # (T,)
    x: Array  # (c, T) the dynamic columns, centred
    rebuilt: Array  # (c, T, states) the same in each state
    offset: Array  # (T,)
    columns: Columns  # (T,) each
    drawn: tuple[Array, Array] | None = None  # see `paths.draw`; None where every path is listed


class Nodes(NamedTuple):
    """The values of a unit's effect that stand for the working prior, less its centre."""

    grid: Array  # (d, G) standard normal
    mass: Array  # (G,)
    root: Array  # (d, d) of the working prior's covariance


def extras_in(form: SpellForm, spell: Spell, local: Array) -> Array:
    """The cutoffs and the family's own parameters, from the local ones."""
    first = form.model.index_dim * len(spell.x)
    return local[first : first + form.model.n_extras]


def in_each_state(x: Array, dynamic: tuple[int, ...], rebuilt: Array) -> Array:
    """(k, T, states) from the observed columns (k, T), of which the `dynamic` ones are replaced."""
    return jnp.repeat(x[..., None], rebuilt.shape[-1], -1).at[np.array(dynamic, int)].set(rebuilt)


def index_at_nodes(form: SpellForm, spell: Spell, x: Array, local: Array, nodes: Nodes) -> Array:
    """(d, 1, T × states × G), from the spell's dynamic columns (c, T, states)."""
    dim, length = form.model.index_dim, form.chain.length
    shift = local[-dim * (length + 1) : -dim].reshape(dim, length)
    slopes = local[: dim * len(x)].reshape(dim, len(x))
    by_row = jnp.tensordot(slopes, x, 1) + (shift + spell.offset + local[-dim:, None])[..., None]
    # An outer product, so that its transpose under autodiff is a product too, and not a slow reduction.
    spread = jnp.tensordot(computed_once(by_row.reshape(dim, -1)), computed_once(jnp.ones(len(nodes.mass))), 0)
    return computed_once((spread + computed_once(nodes.root @ nodes.grid)[:, None]).reshape(dim, 1, -1))


def index_of_cells(form: SpellForm, spell: Spell, local: Array, nodes: Nodes) -> Array:
    """The index at each row, state of the lags and node."""
    return index_at_nodes(form, spell, spell.rebuilt, local, nodes)


def along_line(values: Array, repeats: int) -> Array:
    """(..., m) to (..., 1, m × repeats): one long line, since XLA does not vectorise a loop as short as the nodes."""
    return computed_once(jnp.repeat(values, repeats, -1)[..., None, :])


def by_outcome(form: SpellForm, spell: Spell, eta: Array, extras: Array) -> Array:
    """(J, line) each outcome's log probability along the index (d, 1, line)."""
    present, columns = jax.tree.map(
        lambda values: along_line(values, eta.shape[-1] // len(spell.y)), (spell.present, spell.columns)
    )

    def log_probability(y: Any, index: Array) -> Array:
        found = form.model.loglik(y, index, extras, columns)
        return jnp.where(present, jnp.maximum(found, _IMPOSSIBLE), jnp.where(y == 0, 0.0, _IMPOSSIBLE))[0]

    # Each outcome has a copy of the index, or the gradient's sum over them would be fused into a scalar loop.
    copies = computed_once(jnp.tensordot(computed_once(jnp.ones(form.chain.support)), eta, 0))
    return computed_once(jax.vmap(log_probability)(np.arange(form.chain.support, dtype=np.int8), copies))


def table_of(form: SpellForm, spell: Spell, local: Array, nodes: Nodes) -> Array:
    """(cells, G) log probabilities."""
    eta = index_of_cells(form, spell, local, nodes)
    return by_outcome(form, spell, eta, extras_in(form, spell, local)).reshape(-1, len(nodes.mass))


def posterior_weights(form: SpellForm, spell: Spell, table: Array, mass: Array) -> tuple[Array, Array]:
    """The effect's posterior (G,) after the observed path, and the same on the cells that this path visits."""
    observed = form.chain.visits(spell.y)
    posterior = jax.nn.softmax(observed @ table + jnp.log(mass))
    return posterior, observed[:, None] * posterior


def _paths(form: SpellForm, spell: Spell) -> Paths:
    if spell.drawn is None:
        return path_sets.listed(form.chain)
    return Paths(computed_once(form.chain.visits(spell.drawn[0])), None, spell.drawn[1])


def _inverse(matrix: Array) -> Array:
    half = lax.linalg.triangular_solve(
        lax.linalg.cholesky(matrix, symmetrize_input=False), jnp.eye(len(matrix)), left_side=True, lower=True
    )
    return half.T @ half


def cell_weights(
    form: SpellForm, spell: Spell, table: Array, mass: Array, ridge: Array, for_average: bool = False
) -> Array:
    """The weights (cells, G) that make the moment, or an average."""
    root, (posterior, on_cells) = jnp.sqrt(mass), posterior_weights(form, spell, table, mass)
    likelihoods, to_cells = jax.vjp(_paths(form, spell).likelihoods, table)
    reciprocal = computed_once(1 / (likelihoods.mix(mass) + _NEGLIGIBLE))
    # The solve is differentiated through `times_gram`, so that no tangent of the matrix is ever formed.
    gram = lax.stop_gradient(likelihoods).gram(lax.stop_gradient(reciprocal))
    inverse = _inverse(root[:, None] * gram * root + ridge * jnp.eye(len(mass)))

    def times_gram(vector: Array) -> Array:
        (by_node,) = jax.linear_transpose(likelihoods.mix, vector)(likelihoods.mix(root * vector) * reciprocal)
        return root * by_node + ridge * vector

    a = lax.custom_linear_solve(times_gram, posterior / root, lambda _, vector: inverse @ vector, symmetric=True)
    projection = computed_once(likelihoods.mix(root * a) * reciprocal)  # z′a

    def correction(varied: path_sets.Likelihoods) -> Array:
        return (varied.mix(root * a).sum() if for_average else 0.0) - projection @ varied.mix(mass)

    return computed_once(on_cells + to_cells(jax.grad(correction)(likelihoods))[0])


def moment(form: SpellForm, spell: Spell, local: Array, nodes: Nodes, ridge: Array) -> Array:
    """The spell's orthogonal moment in its local parameters."""
    table, to_local = jax.vjp(lambda at: table_of(form, spell, at, nodes), local)
    return jnp.asarray(to_local(cell_weights(form, spell, table, nodes.mass, ridge))[0])

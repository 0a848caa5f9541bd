"""The compiled programs. Each maps one spell's computation over a batch of spells, and their local parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from twoway_jax.core.averaging import Quantity
from twoway_jax.core.derivatives import differentiate
from twoway_jax.core.model import Columns, Model
from twoway_jax.estimators.moments.orthogonal import cells, paths
from twoway_jax.estimators.moments.orthogonal.cells import Nodes, Spell, SpellForm, along_line
from twoway_jax.runtime.compiled import compiled, compiled_for_long_runs, computed_once

_SPELLS_AT_ONCE = 32


def _for_each(
    form: SpellForm, function: Callable[..., Any], batch: tuple[Any, ...], shared: tuple[Any, ...], light: bool = False
) -> Any:
    """`function(form, *batch, *shared)` for each spell of a batch.

    A CPU takes one spell at a time, whose arrays then stay in its cache: twice as fast as eight. That also keeps
    LAPACK's calls unbatched, so that they never wait on each other.
    """
    at_once = _SPELLS_AT_ONCE if light or jax.default_backend() != "cpu" else None

    def on_one_device(batch: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
        return lax.map(lambda one: function(form, *one, *shared), batch, batch_size=at_once)

    if form.mesh is None:
        return on_one_device(batch, shared)
    split = PartitionSpec(*form.mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(on_one_device, mesh=form.mesh, check_vma=False, **specs)(batch, shared)


class Integral(NamedTuple):
    """A spell's likelihood, integrated over the working prior."""

    loglik: Array  # ln p(y)
    by_local: Array  # its gradients
    by_root: Array
    by_node: Array  # (G,) ln f_g(y)
    curvature: Array  # (d, d) of ln f(y) in the effect, at its posterior mean


def _integral(form: SpellForm, spell: Spell, local: Array, nodes: Nodes) -> Integral:
    model, length = form.model, len(spell.y)

    def rows(eta: Array, extras: Array) -> Array:
        """(T, nodes) from the index (d, T, nodes)."""
        if model.n_cutoffs:  # a row's cutoffs are looked up once, so that their gradient is not scattered node by node

            def one_row(y: Array, index: Array, columns: Columns) -> Array:
                spread = {name: jnp.broadcast_to(value, index.shape[1:]) for name, value in columns.items()}
                return model.loglik(y, index, extras, spread)[0]

            found = jax.vmap(one_row, (0, 1, 0))(spell.y, eta[:, :, None], spell.columns)
        else:
            y, columns = jax.tree.map(lambda values: along_line(values, eta.shape[-1]), (spell.y, spell.columns))
            found = model.loglik(y, eta.reshape(len(eta), 1, -1), extras, columns)
        return jnp.where(spell.present[:, None], computed_once(found).reshape(length, -1), 0.0)

    def loglik(at: Array, root: Array) -> tuple[Array, tuple[Array, Array]]:
        eta = cells.index_at_nodes(form, spell, spell.x[..., None], at, nodes._replace(root=root))
        eta = eta.reshape(len(eta), length, -1)
        by_node = jnp.ones(length) @ rows(eta, cells.extras_in(form, spell, at))
        return jax.nn.logsumexp(by_node + jnp.log(nodes.mass)), (by_node, eta)

    (value, (by_node, eta)), slopes = jax.value_and_grad(loglik, (0, 1), has_aux=True)(local, nodes.root)
    typical, extras = eta @ (jnp.exp(by_node - value) * nodes.mass), cells.extras_in(form, spell, local)
    curvature = differentiate(lambda index: rows(index, extras), typical[..., None]).curvature.sum((-2, -1))
    return Integral(value, slopes[0], slopes[1], by_node, curvature)


@compiled_for_long_runs
def integrals(form: SpellForm, spells: Spell, locals_: Array, nodes: Nodes) -> Integral:
    """Each spell's random-effects likelihood, with its gradients."""
    return cast(Integral, _for_each(form, _integral, (spells, locals_), (nodes,), light=True))


@compiled_for_long_runs
def draws(form: SpellForm, spells: Spell, locals_: Array, names: Array, nodes: Nodes, key: Array, net: Array) -> Any:
    """Paths for each spell. Its `names` (2,) seed them, whatever other spells there are."""

    def one(form: SpellForm, spell: Spell, local: Array, name: Array, nodes: Nodes, key: Array, net: Array) -> Any:
        spell_key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(key), name[0]), name[1])
        return paths.draw(form.chain, cells.table_of(form, spell, local, nodes), nodes.mass, spell.y, spell_key, net)

    return _for_each(form, one, (spells, locals_, names), (nodes, key, net))


@compiled_for_long_runs
def moments(form: SpellForm, spells: Spell, locals_: Array, nodes: Nodes, ridge: Array) -> Any:
    """Each spell's moment (m,) in its local parameters."""
    return _for_each(form, cells.moment, (spells, locals_), (nodes, ridge))


@compiled_for_long_runs
def jacobians(form: SpellForm, spells: Spell, locals_: Array, nodes: Nodes, ridge: Array) -> Any:
    """The derivatives (m, m) of each spell's moment."""
    return _for_each(form, jax.jacfwd(cells.moment, 2), (spells, locals_), (nodes, ridge))


class SpellAveraging(NamedTuple):
    """What the program for averages is compiled for."""

    form: SpellForm
    dynamic: tuple[int, ...]  # among all the design's columns
    quantities: tuple[Quantity, ...]  # one for each stack of requests
    with_gradients: bool


class Stack(NamedTuple):
    """A spell's data for q requests of one quantity."""

    member: Array  # (q, T) the rows that count
    tables: Any  # the data's tree, with (q, c, T, states) for its tables that vary and None for the rest


class NodePanel(NamedTuple):
    """Rows by states by nodes, with all that an averaged quantity reads of a panel."""

    x: Array
    columns: Columns
    y: Array


class Contribution(NamedTuple):
    """A spell's part in the sums of Q quantities."""

    total: Array  # (Q,)
    posterior: Array  # (Q, T) each row's mean of the quantity under the posterior
    by_local: Array | None  # (Q, m) the total's gradients in the local parameters,
    by_common: Array | None  # (Q, p) and in the common ones where the quantity reads them itself


def _contribution(
    spec: SpellAveraging, spell: Spell, local: Array, x: Array, stacks: tuple[Stack, ...], shared: tuple[Any, ...]
) -> Contribution:
    form, (common, nodes, ridge, constants) = spec.form, shared
    chain, n_nodes = form.chain, len(nodes.mass)
    per_row = chain.n_states * n_nodes

    def on_line(table: Array) -> Array:
        return along_line(table.reshape(*table.shape[:-2], chain.length * chain.n_states), n_nodes)

    design = on_line(cells.in_each_state(x, spec.dynamic, spell.rebuilt))
    columns = {name: along_line(values, per_row) for name, values in spell.columns.items()}

    def weights_at(at: Array) -> tuple[Array, Array]:
        table = cells.table_of(form, spell, at, nodes)
        weights = cells.cell_weights(form, spell, table, nodes.mass, ridge, for_average=True)
        return weights.reshape(chain.support, -1), cells.posterior_weights(form, spell, table, nodes.mass)[1]

    def summed(weights: Array, values: Array) -> Array:
        """Weights (..., J, line) on values (..., J, line), or on (..., 1, line) where the outcome does not matter."""
        if values.shape[-2] == 1:
            weights = computed_once(jnp.ones(chain.support) @ weights)[..., None, :]
        return jnp.tensordot(values, weights, ((-2, -1), (-2, -1)))

    def one_request(quantity: Quantity, stack: Stack, constant: Any) -> tuple[Array, Any]:
        tables, counted = jax.tree.map(on_line, stack.tables), along_line(stack.member, per_row)
        data = jax.tree.map(lambda a, b: b if a is None else a, tables, constant, is_leaf=lambda leaf: leaf is None)

        def values_at(at: Array, common: Array) -> Array:
            eta = cells.index_of_cells(form, spell, at, nodes)

            def value(y: Any) -> Array:
                panel: Any = NodePanel(design, columns, jnp.broadcast_to(y, eta.shape[1:]))
                return jnp.where(counted, quantity(form.model, panel, eta, common, data), 0.0)

            outcomes = np.arange(chain.support, dtype=np.int8)
            try:
                return computed_once(jax.vmap(value, out_axes=None)(outcomes))
            except ValueError:  # it reads the outcome
                return computed_once(jax.vmap(value)(outcomes)[:, 0])

        if not spec.with_gradients:
            return values_at(local, common), None
        values, pull_back = jax.vjp(values_at, local, common)
        return values, pull_back(jax.grad(summed, 1)(weights, values))

    if spec.with_gradients:
        weights, push_forward, posterior = jax.linearize(weights_at, local, has_aux=True)
    else:
        weights, posterior = weights_at(local)
    found = [
        jax.vmap(one_request, (None, 0, 0))(*group) for group in zip(spec.quantities, stacks, constants, strict=True)
    ]
    values = [one for one, _ in found]

    def totals(weights: Array) -> Array:
        return jnp.concatenate([summed(weights, one) for one in values])

    posterior, of_row = posterior.reshape(weights.shape), np.repeat(np.eye(chain.length), per_row, 0)
    by_row = jnp.concatenate([computed_once(_on_outcomes(posterior, one)) @ of_row for one in values])
    if not spec.with_gradients:
        return Contribution(totals(weights), by_row, None, None)
    by_local, by_common = (jnp.concatenate(parts) for parts in zip(*(slopes for _, slopes in found), strict=True))
    if len(by_local) < len(local):
        by_local += jax.jacrev(lambda change: totals(push_forward(change)))(jnp.zeros_like(local))
    else:
        by_local += totals(jax.vmap(push_forward)(jnp.eye(len(local))))
    return Contribution(totals(weights), by_row, by_local, by_common)


def _on_outcomes(weights: Array, values: Array) -> Array:
    """(q, line) the values (q, J or 1, line), weighted (J, line) and summed over the outcomes."""
    return values[:, 0] * computed_once(weights.sum(0)) if values.shape[1] == 1 else (values * weights).sum(1)


@compiled_for_long_runs
def contributions(
    spec: SpellAveraging, spells: Spell, locals_: Array, x: Array, stacks: tuple[Stack, ...], shared: tuple[Any, ...]
) -> Contribution:
    """All requests in one pass, since they share the cells' weights.

    `x` has all the design's columns. `shared` is the common parameters, the nodes, the ridge, and for each stack the
    rest of its data's tree, with the requests on the first axis.
    """

    def one(_: SpellForm, *arguments: Any) -> Contribution:
        return _contribution(spec, *arguments)

    return cast(Contribution, _for_each(spec.form, one, (spells, locals_, x, stacks), (shared,)))


@compiled
def admits(model: Model, common: Array) -> Array:
    """Whether the cutoffs and the family's own parameters meet their constraints."""
    return model.admits(common)

"""Fitted value iteration on all that is remembered, for H horizons at once.

Fitted value iteration is from Ernst et al. (2005), and the traces are those of tree backup (Precup
et al., 2000). With features phi, uncertainties u and the taken option a, one sweep is:

    V      = ridge regression on phi of the targets, less their mean
    delta  = r + discount V(s') - V(s), less its mean
    A_o    = ridge regression on phi of delta, over the steps that took option o
    Q_o    = A_o + exploration_bonus u_o;  pi = softmax(inverse_temperature Q / rms(delta))
    G_t    = sum_o pi_o Q_o + trace pi_a (delta - A_a + discount G_t+1)
    target = V + G
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.least_squares import ridge
from symla.agents.least_squares.advantages import PerOption
from symla.agents.least_squares.controller import Hyperparameters, Regime
from symla.agents.least_squares.experience import Rows


class Fit(NamedTuple):
    value_weights: jax.Array  # [H, K]
    advantage_weights: jax.Array  # [O, H, K]
    roots: jax.Array  # [O, K, K]
    mean_td_error: jax.Array  # [H], of the temporal-difference errors.
    td_error_scale: jax.Array  # [H]


class Diagnostics(NamedTuple):
    """What a fit found out about the replay buffer."""

    values: jax.Array  # [H, T + 1, C]
    novelty: jax.Array  # [C], the squared uncertainty of the choices made in each segment.
    statistics: jax.Array  # [2H + 1], for the controller; with a regime, the predictability too.


def fit(
    rows: Rows,
    features: jax.Array,
    gains: jax.Array,
    hyperparameters: Hyperparameters,
    groups: int,
    sweeps: int,
    regime: Regime | None = None,
) -> tuple[Fit, Diagnostics]:
    """An option's advantage is the regression of the temporal-difference errors that followed it.

    Values carry on across episodes, as the lifetime's score does, and are relative to their mean.
    `features` is [K, N]. The O options form `groups` groups, and a step chooses within each.
    """
    model = PerOption(rows, features, gains, hyperparameters, groups, regime)
    filled, choices, uncertainties = rows.data.filled, model.choices, model.uncertainties
    discount, trace = (
        jax.nn.sigmoid(x)[:, None] for x in (hyperparameters.discount, hyperparameters.trace)
    )
    exploration_bonus, inverse_temperature = (
        jnp.exp(x)[:, None]
        for x in (hyperparameters.exploration_bonus, hyperparameters.inverse_temperature)
    )
    # A bound that true values obey, so that extrapolation cannot feed on itself.
    limit = (jnp.abs(filled * gains).max() + exploration_bonus) / (1 - discount)

    def sweep(targets: jax.Array) -> tuple[jax.Array, tuple[Fit, jax.Array]]:
        value_weights, values = ridge.regress(
            model.value_root, features, filled * (targets - rows.mean(targets)[:, None])
        )
        td_errors = gains + discount * rows.successors(values) - values  # [H, N]
        mean = rows.mean(td_errors)
        td_errors = filled * (td_errors - mean[:, None])
        size = jnp.sqrt(rows.mean(td_errors**2) + 1e-6)
        weights, advantages = model.regress(td_errors)

        optimistic = advantages + exploration_bonus * uncertainties[:, None]
        logits = (optimistic * inverse_temperature / size[:, None]).reshape(
            groups, -1, *values.shape
        )
        policy = jax.nn.softmax(logits, axis=1).reshape(optimistic.shape)
        residuals = td_errors - (choices[:, None] * advantages).sum(0) / groups
        agreement = (choices[:, None] * policy).sum(0) / groups
        improvement = filled * (policy * optimistic).sum(0) / groups
        change = _trace_back(rows, improvement, residuals, trace * agreement, discount)
        unexplained = rows.mean(residuals**2) / size**2
        statistics = jnp.concatenate([2 * unexplained - 1, jnp.log(size + 0.02) / 1.5 + 0.5])
        result = Fit(value_weights, weights, model.roots, mean, size)
        return jnp.clip(values + change, -limit, limit), (result, statistics)

    start = (
        rows.data.values,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, rows.data.values)[1]),
    )
    values, (result, statistics) = jax.lax.fori_loop(0, sweeps, lambda _, x: sweep(x[0]), start)
    novelty = rows.by_segment(choices * uncertainties**2).sum((0, 1)) / groups
    familiarity = jnp.log(novelty.sum() / rows.count + 1e-6) / 1.5 + 1.5
    statistics = jnp.append(statistics, familiarity)
    if regime is not None:
        statistics = jnp.append(statistics, model.predictability(rows))
    return result, Diagnostics(rows.by_segment(values), novelty, statistics)


def _trace_back(
    rows: Rows, improvement: jax.Array, residuals: jax.Array, traces: jax.Array, discount: jax.Array
) -> jax.Array:
    """Adds to each row's improvement what later rows show, while the policy agrees with them."""

    def back_up(later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        change = row[0] + row[1] * later
        return change, change

    terms = rows.by_segment(jnp.stack([improvement + traces * residuals, traces * discount]))
    terms = jnp.moveaxis(terms, 2, 0)
    _, changes = jax.lax.scan(back_up, jnp.zeros_like(terms[0, 0]), terms, reverse=True)
    return changes.swapaxes(0, 1).reshape(improvement.shape)

"""The linear-quadratic regulator, an oracle for systems that are linear near their goal."""

import jax
import jax.numpy as jnp

_DOUBLINGS = 8  # A horizon of 256 steps.


def gain(
    transition: jax.Array,
    control: jax.Array,
    cost: jax.Array,
    effort: jax.typing.ArrayLike,
    discount: float,
) -> jax.Array:
    """K, [m, n], such that u = K x minimises the discounted sum of x'Qx + effort u'u.

    The system is x <- A x + B u, with `transition` A, `control` B and `cost` Q. The Riccati
    equation is solved by doubling, in which each round doubles the horizon.
    """
    a, b, size = discount**0.5 * transition, discount**0.5 * control, len(transition)
    a, b = a.astype(cost.dtype), b.astype(cost.dtype)  # They can differ where JAX has 64 bits.

    def double(_: int, matrices: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        a, reach, value = matrices
        solved = jnp.linalg.solve(jnp.eye(size) + reach @ value, jnp.concatenate([a, reach], 1))
        closed, reached = solved[:, :size], solved[:, size:]
        return a @ closed, reach + a @ reached @ a.T, value + a.T @ value @ closed

    with jax.default_matmul_precision("highest"):  # Accelerators default to fewer bits.
        _, _, value = jax.lax.fori_loop(0, _DOUBLINGS, double, (a, b @ b.T / effort, cost))
        return -jnp.linalg.solve(effort * jnp.eye(b.shape[1]) + b.T @ value @ b, b.T @ value @ a)

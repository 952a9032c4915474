"""Which stretch makes way for the next one."""

import jax
import jax.numpy as jnp

from symla.agents.least_squares.experience import Experience


def make_room(
    memory: Experience, novelty: jax.Array, lived: jax.Array, recent: int
) -> tuple[Experience, jax.Array]:
    """The memory, and the slot for the stretch that follows `lived` others.

    The most familiar stretch goes, but none of the `recent` latest. Without those, a full memory
    would hold only oddities, and nothing of what the current policy does. The first stretch is
    refitted as it grows, so with none `lived` it keeps slot 0.
    """
    slots = jnp.arange(len(novelty), dtype=jnp.int32)
    if not recent:  # An empty stretch has no novelty at all, so those are filled first.
        return memory, slots[jnp.where(lived == 0, 0, novelty.argmin())]
    # The last slots are a ring. Its oldest stretch competes for a place in the others.
    ring = len(slots) - recent
    is_full = lived >= len(slots)
    slot = jnp.where(is_full, ring + (lived - len(slots)) % recent, lived)
    rivals = (slots < ring) & is_full | (slots == slot)  # While there is room, nothing moves.
    forgotten = jnp.where(rivals, novelty, jnp.inf).argmin()
    return jax.tree.map(lambda x: x.at[..., forgotten].set(x[..., slot]), memory), slot

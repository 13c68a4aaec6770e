"""Two-set with the widest cone in place of the paper's ellipsoid. Its loop and controls are the same."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrb.base.codes import Code, Note
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import times, total
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.projection import halvings_for, project
from jaxrb.policies.two_set import policy as two_set
from jaxrb.theory.meanfield.wide_cone import wide_faces
from jaxrb.theory.problem import Problem

# The faces are padded to one of these numbers, so that models of one size mostly share a compiled program.
_CAPACITIES = (16, 64, 256, 1024)
# Float error can leave a set that is on a face outside it, by this share of its arms.
_FLOAT_ERROR = 1e-14
_MOST_TRIMS = 8
_LEAST_RELIEF = 1e-12
_TOO_MANY_FACES = Note(
    Code.SLOW_MIXING,
    "The widest cone of this model has too many faces to keep, so two-set-wide uses two-set's ellipsoid.",
)


class WideCone(NamedTuple):
    """Holds the cone's `faces` [n, S] around `mu` [S], and the `leeway` [n] of each in arms.

    `flip_cost` [S] is what an arm loses by leaving the LP's action.
    """

    faces: Array
    leeway: Array
    flip_cost: Array
    mu: Array
    halvings: Array

    def slack(self, counts: Array) -> Array:
        """Return minus the number of faces that a set with these `counts` [S] is outside.

        Only the sign is ever used. A count takes vector instructions, where the least of floats does not.
        """
        return -(self._slacks(counts) < 0).sum(dtype=jnp.int32)

    def local_set(self, old: Array, everyone: Array) -> Array:
        """Return the new local set [S]: `everyone` if they fit, or else the `old` one and what fits too."""
        kept = jnp.where(self.slack(old) >= 0, old, self._fitted(jnp.zeros_like(old), old))
        return jnp.where(self.slack(everyone) >= 0, everyone, self._fitted(kept, everyone))

    def _slacks(self, counts: Array) -> Array:
        return times(self.faces, counts.astype(jnp.float64)) + self.leeway

    def _fitted(self, low: Array, high: Array) -> Array:
        """Return a large set in the cone that is between `low`, which is in it, and `high`.

        Trimming is best near μ. Far from it, it may fail or leave out far more arms than the projection does.
        """
        trimmed = self._trimmed(low, high)
        projected = project(self.slack, self.mu, low, high, self.halvings)
        is_good = (self.slack(trimmed) >= 0) & (total(high - trimmed) <= 2 * total(high - projected))
        return jnp.where(is_good, trimmed, projected)

    def _trimmed(self, low: Array, high: Array) -> Array:
        """Mend the most violated face a few times, each by the arms that cost least for what they mend."""

        def leave_out(state: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, counts = state
            slacks = self._slacks(counts)
            relief = -self.faces[slacks.argmin()]
            can_help = (relief > _LEAST_RELIEF) & (counts > low)
            price = jnp.where(can_help, self.flip_cost / relief, jnp.inf)
            needed = jnp.minimum(jnp.ceil(-slacks.min() / relief), counts - low)
            is_cheapest = can_help & (np.arange(len(price)) == price.argmin())
            return turn + 1, counts - jnp.where(is_cheapest, needed, 0).astype(jnp.int32)

        def goes_on(state: tuple[Array, Array]) -> Array:
            turn, counts = state
            return (turn < _MOST_TRIMS) & (self.slack(counts) < 0)

        return lax.while_loop(goes_on, leave_out, (jnp.int32(0), high))[1]


def build(problem: Problem) -> Policy:
    """Build the policy. Where two-set has no local set, neither has this."""
    lp = problem.lp
    if not lp.dynamics.locally_stable:
        return two_set.build(problem)
    faces = wide_faces(lp)
    if faces is None:
        return two_set.build(problem)._replace(warnings=(_TOO_MANY_FACES,))
    spare = min(capacity for capacity in _CAPACITIES if capacity >= len(faces.rows)) - len(faces.rows)
    cone = WideCone(
        faces=host_array(np.pad(faces.rows + _FLOAT_ERROR, ((0, spare), (0, 0)), constant_values=1)),
        leeway=host_array(np.pad(faces.leeway, (0, spare)) * problem.n_arms**0.5),
        flip_cost=host_array(lp.reduced_cost.max(0) / lp.reward_range + 1e-12),
        mu=host_array(lp.dynamics.stationary),
        halvings=host_array(halvings_for(problem.n_arms), np.int32),
    )
    return two_set.with_cone(problem, cone)._replace(faces=faces)


DEFINITION = Definition(
    "two-set-wide",
    build,
    PlotStyle("#6A3D9A", "$✦$", "-"),
    two_set.obstacle,
    has_memory=True,
    why_slow=two_set.why_slow,
)

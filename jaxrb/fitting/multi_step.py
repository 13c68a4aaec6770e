"""Learn from readings that are several steps apart, by EM (Craig and Sendi, 2002).

The chance of going from one reading to the next is an entry of the product of P over the actions between
them. The E-step shares each such pair among the one-step transitions that it may have passed through.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import softmax

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Floats, Ints, sums_by
from jaxrb.base.limits import require_memory
from jaxrb.fitting.pooled import normalised
from jaxrb.model.evidence import NO_ROW

# Up to so many pairs of a type and an action, a dense product with many zeros beats a sparse one.
_FEW_MATRICES = 6
_EM_STEPS = 3
_MOST_STEPS = 500
# Calling NumPy for one more step takes as long as working through so many numbers.
_WORK_OF_A_STEP = 1000
_TINY = 1e-300


class MultiStep:
    """Holds the different pairs of readings, longest first, of a model with the `shape` (K, S, A).

    Args:
        pairs: [4, n] each pair's type, state, path and next state. Equal ones are worked out once.
        paths: the actions in each path.
    """

    def __init__(self, pairs: Ints, paths: list[list[int]], shape: tuple[int, ...]) -> None:
        n_types, n_states, n_actions = shape
        self._shape = shape
        lengths = np.array([len(path) for path in paths], np.int64)
        longest_first = np.argsort(-lengths, kind="stable")
        sizes = max(len(paths), 1), n_types, n_states, n_states
        key = np.ravel_multi_index((np.argsort(longest_first)[pairs[2]], pairs[0], pairs[1], pairs[3]), sizes)
        distinct, self._same = np.unique(key, return_inverse=True)
        rank, kind, self._state, self._target = np.unravel_index(distinct, sizes)
        path = longest_first[rank]
        self.lengths = lengths[path]
        n_entries = int(self.lengths.sum()) * n_states
        self.work = n_entries + _WORK_OF_A_STEP * int(self.lengths.max(initial=0))
        remedy = f"give a longer step with {option('every')}, or fewer states with {option('bins')}"
        require_memory(8 * 8 * n_entries, remedy)

        table = np.full((len(paths), lengths.max(initial=0)), NO_ROW)
        for row, actions in zip(table, paths, strict=True):
            row[: len(actions)] = actions
        self._actions = [table[path[self.lengths > t], t] for t in range(self.lengths.max(initial=0))]
        self._steps = [
            _Step(kind[: len(actions)] * n_actions + np.maximum(actions, 0), n_states)
            for actions in self._actions
        ]

    def __bool__(self) -> bool:
        return bool(self.work)

    def merged(self, amounts: np.ndarray) -> Floats:
        """Add up the `amounts` [n] of the pairs that are equal. The other methods take such sums."""
        return sums_by(self._same, amounts, len(self.lengths))

    def expected_counts(self, P: Floats, amounts: Floats, choice: Floats | None) -> tuple[Floats, float]:
        """Return the one-step transitions [K, S, A, S] that the pairs stand for, and their log-likelihood.

        If an action hints at the state that it was taken in, `choice` [S, A] is its chance in each state.
        """
        n_types, n_states, n_actions = self._shape
        matrices = np.ascontiguousarray(P.swapaxes(1, 2)).reshape(-1, n_states, n_states)
        stacked = matrices.reshape(-1, n_states)
        transposed = matrices.swapaxes(1, 2).reshape(-1, n_states)
        hints = None if choice is None else np.vstack([choice.T, np.ones(n_states)])

        def hinted(vectors: Floats, t: int) -> Floats:
            return vectors if hints is None or t == 0 else vectors * hints[self._actions[t]]

        forward = []
        belief = np.eye(n_states)[self._state]
        last = np.empty(belief.shape)
        for t, step in enumerate(self._steps):
            forward.append(hinted(belief[: step.size], t))
            belief = step.spread(forward[t]) @ stacked[: step.width]
            last[: step.size] = belief
        chance = np.maximum(last[np.arange(len(last)), self._target], _TINY)

        flows = np.zeros(stacked.shape)
        backward = np.eye(n_states)[self._target] * (amounts / chance)[:, None]
        for t, step in reversed(list(enumerate(self._steps))):
            later = backward[: step.size]
            flows[: step.width] += step.spread(forward[t]).T @ later
            backward[: step.size] = hinted(step.spread(later) @ transposed[: step.width], t)
        counts = (flows * stacked).reshape(n_types, n_actions, n_states, n_states).swapaxes(1, 2)
        return counts, float(amounts @ np.log(chance))

    def actions_at_missing_readings(self, amounts: Floats) -> Floats:
        """Return how often each action [A] was taken in a row that has no state."""
        n_actions = self._shape[2]
        times = np.zeros(n_actions + 1)
        for actions in self._actions[1:]:
            times += np.bincount(actions - NO_ROW, amounts[: len(actions)], n_actions + 1)
        return times[1:]


class _Step:
    """Multiplies each of `size` vectors by its own one of a stack of matrices, all in one product.

    `matrix` [size] numbers those. Only the first `width` rows of the stack take part.
    """

    def __init__(self, matrix: Ints, n_states: int) -> None:
        self.size = len(matrix)
        self._n_matrices = int(matrix.max()) + 1
        self.width = self._n_matrices * n_states
        if self._n_matrices <= _FEW_MATRICES:
            self._chosen = (matrix[:, None] == np.arange(self._n_matrices))[..., None]
        else:
            columns = (matrix[:, None] * n_states + np.arange(n_states)).ravel()
            starts = np.arange(0, columns.size + 1, n_states)
            self._sparse = sparse.csr_array((np.ones(columns.size), columns, starts), (self.size, self.width))

    def spread(self, vectors: Floats) -> Any:
        """Put each of the `vectors` [size, S] under its own matrix, in a row [width] of zeros."""
        if self._n_matrices == 1:
            return vectors
        if self._n_matrices <= _FEW_MATRICES:
            return (self._chosen * vectors[:, None]).reshape(self.size, -1)
        self._sparse.data = vectors.ravel()
        return self._sparse


def likeliest(
    completed: Callable[[Floats], tuple[Floats, float]], start: Floats, tolerance: float
) -> tuple[Floats, float]:
    """Return the P [..., S] that EM would end at from `start`, and its log posterior.

    `completed` is the E-step: it takes a P, and returns all the counts and the log posterior. Plain EM crawls
    where most steps are unseen. The same counts also give the gradient (Fisher's identity), so after a few
    EM steps a quasi-Newton search takes over, until no entry is more than `tolerance` standard errors out.
    """
    P = start
    for _ in range(_EM_STEPS):
        counts, _ = completed(P)
        P = normalised(counts)
    # In these units of the logits, the first step of the search is about one of EM.
    unit = 1 / np.sqrt(counts + 1)
    origin = np.log(np.maximum(P, _TINY))

    def at(point: Floats) -> Floats:
        return np.maximum(softmax(origin + unit * point.reshape(P.shape), -1), _TINY)

    def surprise(point: Floats) -> tuple[float, Floats]:
        P = at(point)
        counts, value = completed(P)
        return -value, (unit * (counts.sum(-1, keepdims=True) * P - counts)).ravel()

    options = {"gtol": tolerance, "ftol": 0, "maxfun": _MOST_STEPS, "maxcor": 30 if P.size < 10**4 else 5}
    found = minimize(surprise, np.zeros(P.size), jac=True, method="L-BFGS-B", options=options)
    return normalised(completed(at(found.x))[0]), -float(found.fun)

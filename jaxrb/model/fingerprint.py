"""A digest that tells whether a stored sweep or memory belongs to a model."""

import hashlib
from collections.abc import Iterator

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.model.content import fits_older_formats
from jaxrb.model.views import has_costs, rewards, rules_of, transitions

_ENTRIES_AT_ONCE = 2**20


def fingerprint(bandit: Bandit, single: bool = False) -> str:
    """Return a digest of the arms' dynamics, rewards, costs, rules and labels.

    A number's last bits do not count.

    With `single`, it is the digest that a stored file may have if the costs were given as float32.
    """
    bandit = source_of(bandit)  # how far beliefs are followed may change from one release to the next
    digest = hashlib.sha256()
    if len(bandit.types) == 1 and not has_costs(bandit):
        # Stored sweeps and memories of format 1 rest on exactly this text.
        numbers = np.concatenate([*_numbers(bandit)]) + 0.0
        digest.update((",".join(f"{number:.11e}" for number in numbers) + ascii(bandit.states)).encode())
    else:
        with np.errstate(over="ignore"):
            costs = bandit.costs.astype(np.float32).astype(float) if single else bandit.costs
        for numbers in _numbers(bandit):
            digest.update(_rounded(numbers))
        digest.update(_rounded(costs.ravel()))
        digest.update(ascii((bandit.types, bandit.states, bandit.actions)).encode())
    if not bandit.allowed.all():
        digest.update(bandit.allowed.tobytes())
    if rules := rules_of(bandit).given():
        digest.update(ascii(rules).encode())
    return digest.hexdigest()


def _numbers(bandit: Bandit) -> Iterator[Floats]:
    """Yield P in pieces, action by action, and then R. A large P is given by its non-zeros."""
    rows = transitions(bandit).by_action()
    if fits_older_formats(bandit):
        batch = _ENTRIES_AT_ONCE // rows.shape[1]
        for start in range(0, rows.shape[0], batch):
            yield rows[start : start + batch].toarray().ravel()
    else:
        yield from (np.diff(rows.indptr).astype(float), rows.indices.astype(float), rows.data)
    yield rewards(bandit).ravel()


def _rounded(numbers: Floats) -> bytes:
    mantissas, exponents = np.frexp(numbers + 0.0)
    return np.ldexp(np.rint(mantissas * 2**30), exponents - 30).astype("<f8").tobytes()

"""Keep sddp's cuts, so that one problem is trained on only once.

Training is repeatable, so losing them costs only time. A file that cannot be read or written is passed over.
"""

import hashlib
import io
from collections import OrderedDict
from importlib.metadata import version

import numpy as np

from jaxrb.base.storage import cache_folder, keep_in_cache, read_from_cache
from jaxrb.model.views import transitions
from jaxrb.policies.sddp.training import Training, train
from jaxrb.theory.lp.cuts import Cuts
from jaxrb.theory.problem import Problem

_FORMAT = 3
_MOST_IN_MEMORY = 8
_IN_MEMORY: OrderedDict[str, Training] = OrderedDict()


def kept_in_memory(problem: Problem, seed: int) -> Training:
    """Return the cuts of each stage, which are trained unless this process has lately done so."""
    digest = _digest(problem, seed)
    if digest not in _IN_MEMORY:
        _IN_MEMORY[digest] = train(problem, seed)
        if len(_IN_MEMORY) > _MOST_IN_MEMORY:
            _IN_MEMORY.popitem(last=False)
    return _IN_MEMORY[digest]


def kept_on_disk(problem: Problem) -> Training:
    """Return the cuts of each stage for the seed 0, which are trained unless the cache folder has them."""
    folder = cache_folder()
    if folder is None:
        return kept_in_memory(problem, 0)
    path = folder / f"sddp-{_digest(problem, 0)}.bin"
    if content := read_from_cache(path):
        return _from_bytes(content)
    training = kept_in_memory(problem, 0)
    keep_in_cache(path, _as_bytes(training), "sddp-*")
    return training


def _digest(problem: Problem, seed: int) -> str:
    """Return a digest of all that training depends on."""
    model = problem.model
    rows = transitions(model).by_action()
    digest = hashlib.sha256(
        repr((_FORMAT, version("jaxrb"), seed, problem.criterion, model.at_most)).encode()
    )
    arrays = (rows.indptr, rows.indices, rows.data, model.R, model.costs, model.allowed, model.start)
    for array in (*arrays, problem.counts, problem.budget.limits):
        digest.update(repr(array.shape).encode() + np.asarray(array, float).tobytes())
    return digest.hexdigest()[:32]


def _from_bytes(content: bytes) -> Training:
    with np.load(io.BytesIO(content)) as stored:
        by_stage = np.split(stored["cuts"], stored["ends"][:-1])
        ratio = float(stored["ratio"]) or None
    return Training([Cuts(rows[:, 0], rows[:, 1:]) for rows in by_stage], ratio)


def _as_bytes(training: Training) -> bytes:
    cuts, ratio = training
    content = io.BytesIO()
    rows = np.vstack([np.column_stack(one) for one in cuts])
    np.savez(
        content,
        format_version=_FORMAT,
        cuts=rows,
        ratio=ratio or 0,
        ends=np.cumsum([len(one.levels) for one in cuts]),
    )
    return content.getvalue()

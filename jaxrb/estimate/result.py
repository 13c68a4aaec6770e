"""What `gap` returns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from jaxrb.base.codes import Code, Note
from jaxrb.base.record import Record
from jaxrb.theory.problem import Problem


@dataclass(frozen=True, repr=False, kw_only=True)
class Gap(Record):
    """Holds a policy's gap to the LP bound: per arm and step in the long run, or per arm over a horizon.

    Trust `gap` only if `resolved`. It is None if the run saw too few losses, and `gap_upper` is then a limit
    where one can be justified. `budget` is a list if the model's alpha is one. See docs/results.md.
    """

    policy: str
    arms: int
    budget: Any
    bound: float
    resolved: bool
    gap: float | None = None
    gap_se: float | None = None
    log10_gap: float | None = None
    relative_se: float | None = None
    gap_upper: float | None = None
    total_ratio: float | None = None
    total_ratio_se: float | None = None
    reward: float | None = None
    reward_se: float | None = None
    method: str
    seeds: int | None = None
    steps: int | None = None
    burn_in: int | None = None
    seed: int
    effective_samples: float | None = None
    warnings: list[str] = field(default_factory=list)
    lookahead: int | None = None
    horizon: int | None = None
    discount: float | None = None
    pareto_k: float | None = None


class Interrupted(KeyboardInterrupt):
    """Reports Ctrl-C, with the `result` that had been measured by then."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result,), vars(self)


def make_gap(problem: Problem, warnings: list[str], **fields: Any) -> Gap:
    """Make a result from the `fields` that a method measured. The rest follow from them and the problem."""
    bound = problem.bound
    gap = fields.get("gap")
    error = fields.get("gap_se")
    if gap:
        fields = {
            "log10_gap": math.log10(gap),
            "relative_se": None if error is None else error / gap,
        } | fields
    for name, value in (("total_ratio", gap), ("total_ratio_se", error)):
        if bound and value is not None:
            fields[name] = problem.n_arms * value / abs(bound)
    return Gap(
        arms=problem.n_arms,
        budget=problem.budget.stated,
        bound=bound,
        horizon=problem.criterion.stated,
        discount=problem.criterion.discount,
        warnings=problem.warnings + warnings,
        **fields,
    )


def with_warnings(result: Gap, *notes: str) -> Gap:
    """Return the result with these warnings added."""
    return replace(result, warnings=[*result.warnings, *notes])


INTERRUPTED = Note(Code.INTERRUPTED, "Interrupted: this is what was measured so far.")

"""Compute the exponent C of gap ≈ exp(−C·N)."""

from dataclasses import dataclass

from jaxrb.base.arguments import whole_number
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import NoExponent, NotApplicable
from jaxrb.base.limits import MAX_SEED
from jaxrb.base.record import Record
from jaxrb.estimate.rare.exits import limit_exits
from jaxrb.model.bandit import Bandit
from jaxrb.policies.core.choice import PolicyLike, choose
from jaxrb.theory.problem import limit_problem, long_run_model


@dataclass(frozen=True, repr=False, kw_only=True)
class Exponent(Record):
    """Holds the `exponent`. It is None where there is none, and `reason` then says why."""

    policy: str
    exponent: float | None
    reason: str | None
    warnings: list[str]


def exponent(bandit: Bandit, policy: PolicyLike | None = None, *, seed: int = 0) -> Exponent:
    """Compute the rate at which the gap of two-set, lp-update or a priority policy falls with N.

    `seed` picks the starts of the search over directions. The result should not depend on it.
    """
    bandit = long_run_model(bandit)
    choice = choose(policy, bandit)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    name = choice.name
    warnings = [*bandit.warnings, *choice.warnings]
    try:
        exits = limit_exits(choice, limit_problem(bandit), seed)
    except NotApplicable as error:
        reason = str(error) if isinstance(error, NoExponent) else f"The policy {error}."
        return Exponent(policy=name, exponent=None, reason=reason, warnings=warnings)
    if not exits.always_returns:
        warnings.append(
            Note(
                Code.NOT_PROVED,
                "No other attractor was found from the starts that were tried. That is evidence, not proof.",
            )
        )
    return Exponent(policy=name, exponent=exits.exponent, reason=None, warnings=warnings)

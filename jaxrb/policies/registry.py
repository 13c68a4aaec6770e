"""From what the user names or passes to a policy for one problem."""

from jaxrb.model.bandit import Bandit, require_bandit
from jaxrb.model.errors import NotApplicable
from jaxrb.model.limits import MAX_COUNT_ARMS, MAX_TRACKED_ARMS
from jaxrb.policies.custom import ArmPolicy, CountPolicy, custom_name, custom_policy
from jaxrb.policies.ftva import ftva
from jaxrb.policies.id_policy import id_policy
from jaxrb.policies.priority import priority
from jaxrb.policies.random_tiebreak import random_tiebreak
from jaxrb.policies.rules import Policy
from jaxrb.policies.set_expansion import set_expansion
from jaxrb.policies.two_set import two_set
from jaxrb.theory.orders import canonical_name, order_of
from jaxrb.theory.problem import Problem

PolicyLike = str | CountPolicy | ArmPolicy

_ON_COUNTS = {"two-set": two_set, "set-expansion": set_expansion, "random-tiebreak": random_tiebreak}
_ON_ARMS = {"id": id_policy, "ftva": ftva}


def resolve(policy: PolicyLike, bandit: Bandit) -> PolicyLike:
    """The policy, checked, and with one spelling if it is a name."""
    require_bandit(bandit)
    if isinstance(policy, str):
        return canonical_name(policy, len(bandit.states))
    custom_name(policy)
    return policy


def name_of(policy: PolicyLike) -> str:
    return policy if isinstance(policy, str) else custom_name(policy)


def most_arms(policy: PolicyLike) -> int:
    on_counts = policy not in _ON_ARMS if isinstance(policy, str) else isinstance(policy, CountPolicy)
    return MAX_COUNT_ARMS if on_counts else MAX_TRACKED_ARMS


def build_policy(policy: PolicyLike, problem: Problem) -> Policy:
    """`policy` must come from `resolve`."""
    if problem.arms > most_arms(policy):
        raise NotApplicable(
            f"{name_of(policy)} tracks every arm, so arms must be at most {most_arms(policy):,}, "
            f"not {problem.arms:,}"
        )
    if not isinstance(policy, str):
        return custom_policy(policy, problem)
    if policy == "optimal":
        raise NotApplicable(
            "the policy optimal cannot be run: only its gap can be solved for, by method exact"
        )
    order = order_of(policy, problem)
    return (_ON_COUNTS | _ON_ARMS)[policy](problem) if order is None else priority(policy, problem, order)

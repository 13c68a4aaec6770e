"""What theory can add to a measured gap: that it is out of reach, or depends on the start."""

from jaxrb.base.codes import Code, Note, code_of
from jaxrb.estimate.result import Gap
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.lp.reachable import unreachable_note
from jaxrb.theory.meanfield.attractors import Stuck, find_stuck
from jaxrb.theory.meanfield.choose_lookahead import plan_gets_stuck
from jaxrb.theory.problem import Problem
from jaxrb.theory.verification.gaps import best_gap, check_trained_gap


def start_caveats(problem: Problem) -> list[str]:
    """Return a warning if the arms cannot reach the LP's solution from where they begin."""
    return unreachable_note(problem.bound, problem.reachable_bound(problem.start))


def where_stuck(problem: Problem, policy: Policy) -> Stuck | None:
    """Find a start from which an index policy, or a plan that is too short, goes on losing with no noise."""
    if policy.traits.plans_ahead and problem.plans_with_true_model:
        return plan_gets_stuck(problem, policy.lookahead_steps)
    if policy.traits.has_priority_list:
        return find_stuck(problem, policy.upgrades.cell)
    return None


def policy_warnings(problem: Problem, policy: Policy, result: Gap) -> list[str]:
    """Return the policy's own warnings. What sddp's trial said of its gap gives way to the measured gap."""
    is_trained = policy.traits.solves_lp and not policy.traits.plans_ahead
    if not (is_trained and result.gap and problem.plans_with_true_model):
        return list(policy.warnings)
    best = best_gap(problem)
    others = [note for note in policy.warnings if code_of(note) is not Code.FAR_FROM_BEST]
    return others + check_trained_gap(best and result.gap / best)


def policy_caveats(problem: Problem, policy: Policy, result: Gap) -> list[str]:
    """Return a warning if the policy can get stuck, on a model where a good policy would not."""
    dynamics = problem.lp.dynamics
    if problem.horizon or result.method != "average" or dynamics.obstacle or not dynamics.is_papers:
        return []
    stuck = None if problem.is_lossless else where_stuck(problem, policy)
    if stuck is None:
        return []
    if stuck.everywhere:
        return [
            Note(
                Code.CAN_GET_STUCK,
                "This policy can get stuck short of the bound: with no noise at all it goes on losing "
                "reward, even from the LP's own solution. More arms will not close its gap.",
            )
        ]
    return [
        Note(
            Code.CAN_GET_STUCK,
            f"This policy can get stuck: from {stuck.origin}, it goes on losing reward even with no noise. "
            "So the gap depends on the start, and may change over far longer times than this run.",
        )
    ]

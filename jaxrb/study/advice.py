"""Put a comparison into plain words: whether to act, which policy to run, and what more could be gained."""

import math
from collections.abc import Sequence

from scipy.special import stdtrit

from jaxrb.base.arguments import option
from jaxrb.base.statistics import mean_and_error
from jaxrb.estimate import ranking
from jaxrb.estimate.result import Gap
from jaxrb.model.views import fit_of
from jaxrb.policies.registry import find_entry
from jaxrb.study.draws import MANY_DRAWS, Gains
from jaxrb.theory.meanfield.gap_constant import gap_constant
from jaxrb.theory.problem import Problem

# The learner that says what exploring would gain.
EXPLORER = "bayes-index"
# The policy that stands for present practice.
AS_LOGGED = "as-logged"
_CONFIDENCE = 0.975


def advise(problem: Problem, rows: Sequence[Gap], best: list[str], gains: Gains | None) -> str:
    """Return the advice on `rows` that are sorted best first.

    `gains` are those on a fit's plausible models.
    """
    known = [row for row in rows if ranking.log10_loss(row) is not None]
    drawn = [row for row in rows if gains and row.policy in gains.by_policy]
    if problem.plan_never_acts and fit_of(problem.model).pooled is not None:
        return _on_never_acting(problem, gains)
    if gains and (advised := advised_row(rows, best, gains)):
        return _with_doubt(problem, drawn, advised, gains)
    if not known:
        return "No policy could be measured in this time, so there is no advice yet: give it more seconds."
    choice = _in_order_of_choice(known, best)[0]
    others = [name for name in best if name != choice.policy]
    advice = f"Run {choice.policy}"
    if others and choice.policy in best:
        verb = "does" if len(others) == 1 else "do"
        advice += f" ({', '.join(others)} {verb} as well, as far as this run can tell)"

    most = most_to_add(problem, choice)
    fit = fit_of(problem.model)
    if fit.pooled is not None:
        for row in known:
            if (
                row.policy == AS_LOGGED
                and row is not choice
                and row.gap is not None
                and choice.gap is not None
            ):
                advice += f", which adds {row.gap - choice.gap:.3g} to present practice ({AS_LOGGED})"
        more = f"Give more {option('draws')} or {option('max_seconds')}"
        remedy = more if fit.evidence else "Fit the log again"
        advice += (
            ". That takes the fitted model as true, and the doubt in the log is often far larger than these "
            f"error bars. {remedy} to measure it.{_on_failed_checks(problem)}"
        )
    elif most == 0:
        advice += ". No other policy could earn more."
        if problem.plan_never_acts:
            advice += " The best plan never acts, since no action pays for itself."
    else:
        share = f", which is {100 * most / abs(problem.bound):.2g}% of the bound" if problem.bound else ""
        advice += f". No other policy could add more than {most:.2g} {problem.criterion.unit}{share}."
        advice += _on_the_best_gap(problem, choice)
    if unknown := [row.policy for row in rows if row not in known]:
        advice += f" It was not compared with {', '.join(unknown)}, which could not be measured in this time."
    return advice


def _on_the_best_gap(problem: Problem, row: Gap) -> str:
    """Set the policy's gap beside the one that no policy avoids as N grows, if that is known."""
    constant = None if problem.horizon else gap_constant(problem.lp).value
    if constant is None or not row.resolved or not row.gap:
        return ""
    limit = constant / math.sqrt(problem.n_arms)
    return (
        f" As N grows, no policy avoids a gap of {constant:.3g}/√N. At this N that comes to {limit:.2g}, or "
        f"{limit / row.gap:.0%} of the gap of {row.policy}, but it is a limit and not a bound at any one N."
    )


def advised_row(rows: Sequence[Gap], best: list[str], gains: Gains) -> Gap | None:
    """Return which of the `rows`, sorted best first, to run. It is None if none has gains."""
    drawn = [row for row in rows if row.policy in gains.by_policy]
    if not drawn:
        return None
    choice, *rivals = _in_order_of_choice(drawn, best)
    # The leader on the fitted model stands, unless the draws show that another does better.
    for rival in rivals:
        if gains.interval(rival.policy, less=choice.policy).low > 0:
            choice = rival
    return choice


def shows_that_acting_helps(problem: Problem, choice: Gap, gains: Gains) -> bool:
    """Return whether the policy gains on nearly all plausible models, and no check withholds that."""
    return gains.interval(choice.policy).low > 0 and not (
        fit_of(problem.model).withholding or problem.plan_never_acts
    )


def _with_doubt(problem: Problem, rows: list[Gap], choice: Gap, gains: Gains) -> str:
    """Say whether acting helps, then which policies the log tells apart, and then what not knowing costs."""
    helps = shows_that_acting_helps(problem, choice, gains)
    gain = gains.interval(choice.policy)
    unit = problem.criterion.unit
    amount = f"{gain.mean:.3g} {unit}, with a 90% interval from {gain.low:.3g} to {gain.high:.3g}"
    if (n_draws := len(gains.by_policy[choice.policy])) < MANY_DRAWS:
        amount += f" that rests on only {n_draws} drawn models"
    if doubt := _on_failed_checks(problem):
        advice = (
            f"The log does not show that acting helps.{doubt} If the fit were right all the same, "
            f"{choice.policy} would add {amount}. If you do act, run {choice.policy}."
        )
    elif helps:
        advice = f"The log shows that acting helps: {choice.policy} adds {amount}. Run {choice.policy}."
    else:
        advice = f"The log does not show that acting helps: {choice.policy} adds {amount}."
        if gain.low == gain.high and (remedy := _on_absorbing_states(problem)):
            return advice + remedy
        advice += f" If you do act, run {choice.policy}."

    if AS_LOGGED in gains.by_policy and choice.policy != AS_LOGGED:
        mean, low, high = gains.interval(choice.policy, less=AS_LOGGED)
        advice += (
            f" To present practice ({AS_LOGGED}) it {'would add' if doubt else 'adds'} {mean:.3g}, with a "
            f"90% interval from {low:.3g} to {high:.3g}."
        )
    others = [row.policy for row in rows if row is not choice and row.policy != AS_LOGGED]
    worse = [name for name in others if gains.interval(choice.policy, less=name).low > 0]
    if close := [name for name in others if name not in worse]:
        advice += f" The log cannot tell that it is better than {', '.join(close)}."
    if worse:
        advice += f" It does better than {', '.join(worse)} on nearly all plausible models."
    if gains.cost_of_not_knowing is not None:
        advice += f" Not knowing the true model costs about {gains.cost_of_not_knowing:.2g} {unit}"
        if ranking.log10_loss(choice) is not None:
            most = most_to_add(problem, choice)
            advice += f", while a better policy for the fitted one could add at most {most:.2g}"
        advice += "."
    advice += _on_exploring(problem, rows, choice, gains)
    return f"{advice} {still_assumed(problem)}" if helps else advice


def still_assumed(problem: Problem) -> str:
    """Say what the claim that acting helps rests on."""
    fit = fit_of(problem.model)
    unchecked = "" if fit.checks else " This model is from before logs were checked, so fit it again."
    if any(check.name == "selection" and not check.tested for check in fit.checks):
        unchecked = " This log does not allow a check of who was acted on."
    return f"{fit.assumption} No check can prove that, and only choosing at random makes it sure.{unchecked}"


def _on_failed_checks(problem: Problem) -> str:
    """Name the checks of the fit that withhold the claim that acting helps, if any do."""
    names = [repr(check.name) for check in fit_of(problem.model).withholding]
    if not names:
        return ""
    which = f"the check {names[0]}" if len(names) == 1 else f"the checks {' and '.join(names)}"
    return (
        f" The log fails {which}, so the effect of acting is in doubt. The warnings say why, and what to do."
    )


def _on_absorbing_states(problem: Problem) -> str:
    evidence = fit_of(problem.model).evidence
    if problem.horizon or not (evidence and evidence.absorbing.size):
        return ""
    return f" In the long run every arm ends in an absorbing state, so give a {option('horizon')}."


def _on_never_acting(problem: Problem, gains: Gains | None) -> str:
    """Say that a fitted plan never acts, which is no proof that acting is useless."""
    advice = "The log does not show that acting helps, and the plan from it never acts."
    if remedy := _on_absorbing_states(problem):
        return advice + remedy
    if doubt := _on_failed_checks(problem):
        return f"{advice} That is no reason to stop acting.{doubt}"
    if gains is None or gains.possible is None:
        return f"{advice} That takes the fitted model as true, and does not show that acting is useless."
    _, low, high = gains.possible
    if high <= 0:
        return f"{advice} On nearly all the models that could have made the log, acting gains nothing either."
    return (
        f"{advice} That does not show that acting is useless. On the models that could have made the log, "
        f"the best plan might gain from {low:.2g} to {high:.2g} {problem.criterion.unit} (a 90% "
        "interval). Acting on some arms at random would tell."
    )


def _on_exploring(problem: Problem, rows: list[Gap], choice: Gap, gains: Gains) -> str:
    """Say what learning would add to the best policy that trusts the fit, on average over the draws."""
    trusting = [row for row in _runnable(rows) if not _learns(row) and row.policy != AS_LOGGED]
    if EXPLORER not in gains.by_policy or not trusting:
        return ""
    rival = trusting[0].policy
    leads = gains.leads(EXPLORER, rival)
    lead, error = mean_and_error(leads)
    assert error is not None
    amount = f"{abs(lead):.2g} ± {error:.1g} {problem.criterion.unit}"
    if abs(lead) <= stdtrit(len(leads) - 1, _CONFIDENCE) * error:
        return f" Exploring makes no clear difference: {EXPLORER} and {rival} differ by {amount}."
    if lead < 0:
        return f" Exploring would not pay over this horizon: {EXPLORER} earns {amount} less than {rival}."
    remedy = "" if choice.policy == EXPLORER else " To gain that, run it instead."
    return (
        f" Exploring would pay: {EXPLORER}, which learns as it goes, earns {amount} more than {rival} on "
        f"average over the plausible models.{remedy}"
    )


def _in_order_of_choice(rows: list[Gap], best: list[str]) -> list[Gap]:
    """Return the policies to advise, best first. A learner takes more care to run, so it loses a tie."""
    rows = [row for row in rows if row.policy != AS_LOGGED] or rows
    return sorted(_runnable(rows), key=lambda row: row.policy not in best or _learns(row))


def _learns(row: Gap) -> bool:
    entry = find_entry(row.policy)
    return entry is not None and entry.learns


def _runnable(rows: list[Gap]) -> list[Gap]:
    """Return the policies that can run real arms, or all if none can."""
    return [row for row in rows if (entry := find_entry(row.policy)) is None or entry.runs_real_arms] or rows


def most_to_add(problem: Problem, row: Gap) -> float:
    """Return what any other policy could add. None can earn more than the bound that arms can reach."""
    reachable = problem.reachable_bound(problem.start)
    loss = (row.gap or 0) + 2 * (row.gap_se or 0) if row.resolved else row.gap_upper or 0
    return max(loss - (0 if reachable is None else problem.bound - reachable), 0)

"""Find the policy that a user names or passes, and build it for a problem."""

import difflib
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from jaxrb.base.arguments import listed
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError, InputWarning, NotApplicable, policy_not_applicable
from jaxrb.base.limits import MAX_DENSE_STATES
from jaxrb.base.text import to_half_width
from jaxrb.model.bandit import Bandit, expanded, source_of
from jaxrb.model.views import beyond_papers_case
from jaxrb.policies.core.custom import ArmPolicy, CountPolicy, is_own_policy, takes
from jaxrb.policies.core.definition import Definition
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.registry import POLICIES, Entry, find_entry
from jaxrb.theory import solved
from jaxrb.theory.criterion import Criterion
from jaxrb.theory.problem import Problem
from jaxrb.theory.verification.indices import never_acts

PolicyFunction = Callable[[solved.Problem], str | CountPolicy | ArmPolicy]
PolicyLike = str | CountPolicy | ArmPolicy | PolicyFunction

_WHAT_A_POLICY_IS = "a policy is a name, a CountPolicy (init, step) or an ArmPolicy (init, act)"


class Choice(NamedTuple):
    """Holds a policy that is known, but not yet built.

    Attributes:
        name: what results call it.
        source: its entry in the registry, or the user's object.
        arguments: what followed the colon in its name, if anything did.
        warnings: about how that was read.
        function: the user's function that returned it for one problem, if one did.
        former_name: its own name, if the user has given it a label in place of that.
    """

    name: str
    definition: Definition
    source: Entry | CountPolicy | ArmPolicy
    arguments: tuple[Any, ...] = ()
    warnings: tuple[str, ...] = ()
    function: PolicyFunction | None = None
    former_name: str | None = None

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of jaxrb's, and not the user's own."""
        return isinstance(self.source, Entry)

    @property
    def can_run(self) -> bool:
        """Whether it has steps to run. `optimal` has only a gap to solve for."""
        return self.definition.build is not None

    @property
    def learns(self) -> bool:
        """Whether it is one of the built-in policies that do not know P."""
        return isinstance(self.source, Entry) and self.source.learns

    def for_problem(self, problem: Problem) -> "Choice":
        """Return the choice for another problem, which is the same one unless a function made it."""
        return self if self.function is None else choose_for(self.function, problem)

    def labelled(self, label: str | None) -> "Choice":
        """Return the choice with the `label` as its name, if there is one."""
        return self if label in (None, self.name) else self._replace(name=str(label), former_name=self.name)

    def under(self, criterion: Criterion) -> "Choice":
        """Return the choice with the criterion's discount as its argument, if it takes that and has none."""
        if criterion.discount is not None and self.definition.takes_discount and not self.arguments:
            return self._replace(arguments=(criterion.discount,))
        return self

    def require_applies(self, bandit: Bandit) -> None:
        """Refuse a model that the policy is not defined for, and name the policies that are."""
        if reason := self.definition.obstacle(bandit, *self.arguments):
            raise policy_not_applicable(self.name, reason, applicable(bandit))

    def build_for_real_arms(self, problem: Problem) -> Policy:
        """Build the policy for a controller."""
        if self.definition.build_for_real_arms is None:
            return self.build(problem)
        return self.definition.build_for_real_arms(problem, *self.arguments)._replace(name=self.name)

    def build(self, problem: Problem, seed: int = 0) -> Policy:
        """Build the policy for simulation, from the problem's planning model. `seed` fixes any training."""
        choice = self.under(problem.criterion)
        choice.require_applies(problem.planning_model)
        if self.definition.build is None:
            raise NotApplicable(
                f"the policy {self.name} cannot be run: only its gap can be solved for, by method exact"
            )
        if (reason := self.definition.why_true_model) and not problem.plans_with_true_model:
            raise policy_not_applicable(self.name, reason)
        arguments = (seed,) if self.definition.is_trained else choice.arguments
        planning = problem.for_planning()
        return _checked(self.definition.build(planning, *arguments)._replace(name=self.name), planning)


def _checked(policy: Policy, problem: Problem) -> Policy:
    """Refuse an index policy that has an index of NaN, and warn of one that never acts though the LP does."""
    lists = [step.priority_list for step in policy.by_step or (policy,) if step.priority_list]
    if any(one.index is not None and np.isnan(one.index).any() for one in lists):
        raise policy_not_applicable(policy.name, "some of its indices are not numbers")
    cells = [
        part.cell for one in lists for part in (one.upgrades, one.planned and one.planned.upgrades) if part
    ]
    if not cells or not never_acts(problem, np.concatenate(cells)):
        return policy
    text = f"{policy.name} never acts on arms that begin at the model's start, though the LP gains by acting."
    return policy._replace(warnings=(*policy.warnings, Note(Code.NEVER_ACTS, text)))


def is_function(policy: object) -> TypeGuard[PolicyFunction]:
    """Return whether the user gave a function of a `jaxrb.Problem` in place of a policy."""
    return not (isinstance(policy, type) or is_own_policy(policy)) and takes(policy, 1)


def choose_for(policy: PolicyLike | None, problem: Problem) -> Choice:
    """Do as `choose` does. A function is first called, with the problem that policies are planned for."""
    if not is_function(policy):
        return choose(policy, problem.model)
    returned = policy(solved.Problem(problem.for_planning()))
    if not (isinstance(returned, str) or is_own_policy(returned)):
        raise InputError(f"{_WHAT_A_POLICY_IS}, and your function returned {returned!r:.60}")
    return choose(returned, problem.model)._replace(function=policy)


def choose(policy: PolicyLike | None, bandit: Bandit) -> Choice:
    """Find the policy that the user asked for, and issue any warning about how its name was read."""
    choice = choose_quietly(policy, bandit)
    for note in choice.warnings:
        warnings.warn(note, InputWarning, stacklevel=3)
    return choice


def choose_quietly(policy: PolicyLike | None, bandit: Bandit) -> Choice:
    """Do as `choose` does, without issuing warnings.

    None is two-set in the paper's case with no rules, and else lp-index.
    """
    bandit = expanded(bandit)
    if policy is None:
        is_plain = not beyond_papers_case(bandit) and source_of(bandit) is bandit
        policy = "two-set" if is_plain and len(bandit.states) <= MAX_DENSE_STATES else "lp-index"
    if not isinstance(policy, str):
        return _own_choice(policy)
    head, colon, text = policy.replace("：", ":", 1).partition(":")
    name = to_half_width(head).strip().lower()
    entry = find_entry(name)
    if entry is None:
        close = difflib.get_close_matches(name, [entry.name for entry in POLICIES], n=1)
        guess = f" (did you mean {close[0]}?)" if close else ""
        raise InputError(
            f"unknown policy {policy!r}{guess}: choose from {', '.join(one.usage for one in POLICIES)}"
        )
    definition = entry.definition
    if not colon and not definition.needs_argument:
        return Choice(name, definition, entry)
    if definition.parse is None:
        raise InputError(f"the policy {name} takes no argument, but was given {text!r}")
    argument = definition.parse(text.strip(), bandit)
    return Choice(f"{name}:{argument.spelling}", definition, entry, (argument.value,), argument.warnings)


def listed_policies(policies: object) -> list[Any]:
    """Return the argument `policies` as a list. A single policy is taken too, though it may be a tuple."""
    return [policies] if is_own_policy(policies) else listed("policies", policies)


def by_name(choices: Iterable[Choice]) -> dict[str, Choice]:
    """Return the choices by their names. No two may share one, since results know them by nothing else."""
    named: dict[str, Choice] = {}
    for choice in choices:
        if not _is_same(named.setdefault(choice.name, choice).source, choice.source):
            raise InputError(f"two policies are called {choice.name!r}: give yours a `name` of its own")
    return named


def choose_all(policies: object, problem: Problem) -> dict[str, Choice]:
    """Find several policies for one problem, by their names."""
    return by_name(choose_for(policy, problem) for policy in listed_policies(policies))


def _is_same(first: object, second: object) -> bool:
    try:
        return first is second or bool(first == second)
    except (TypeError, ValueError):  # they hold arrays
        return False


def usual_policies() -> list[Definition]:
    """Return the built-in policies that know P, and can be run with no argument and no log."""
    definitions = (entry.definition for entry in POLICIES if not (entry.learns or entry.needs_log))
    return [one for one in definitions if one.build and not one.needs_argument]


def applicable(bandit: Bandit) -> list[str]:
    """Return the names of those usual policies that apply to this model."""
    return [one.name for one in usual_policies() if not one.obstacle(bandit)]


def _own_choice(policy: Any) -> Choice:
    from jaxrb.policies.own import build_own  # it imports JAX

    if isinstance(policy, type):
        raise InputError(f"policy is the class {policy.__name__}: pass an instance of it")
    if not is_own_policy(policy):
        raise InputError(f"{_WHAT_A_POLICY_IS}, or a function of one jaxrb.Problem, not {policy!r:.60}")
    name = str(getattr(policy, "name", type(policy).__name__))
    return Choice(name, Definition(name, partial(build_own, name, policy)), policy)

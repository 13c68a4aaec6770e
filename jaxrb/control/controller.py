"""Run a policy on real arms, one period at a time."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.base.arguments import option, whole_number
from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note, code_of
from jaxrb.base.errors import InputError, InputWarning
from jaxrb.base.limits import MAX_COUNT_ARMS, MAX_SEED, MAX_STEPS
from jaxrb.base.storage import locked, replacing_file
from jaxrb.base.text import counted
from jaxrb.control import decisions, reasons
from jaxrb.control.memory import LastStep, Learnt, Memory, Owner, memory_as_bytes, read_memory
from jaxrb.control.observations import Observed, read_observations
from jaxrb.control.reasons import Explained as Explained  # pickles name it here
from jaxrb.io.json_files import require_format
from jaxrb.model.alignment import logged_counts
from jaxrb.model.bandit import Bandit, expand, require_bandit, with_pooled_type
from jaxrb.model.fingerprint import fingerprint
from jaxrb.model.views import fit_of, space_of
from jaxrb.policies.core.choice import Choice, PolicyLike, applicable, choose, choose_for, is_function
from jaxrb.policies.core.custom import ArmPolicy, contracts_of
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Arms
from jaxrb.policies.registry import Entry, find_entry
from jaxrb.theory.budget import read_budget
from jaxrb.theory.criterion import Horizon, read_criterion
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.problem import Problem, problem_from_counts

_LOCK_SECONDS = 60
_PICKLE_FORMAT = 1


class Controller:
    """Runs a policy on real arms. Call `act` once in each step. It remembers what the policy needs.

    Args:
        bandit: the model.
        policy: what `gap` takes, but for "ftva" and "optimal". A function is called once the arms are known.
        seed: fixes how ties between equal arms are broken. An existing memory file keeps its own.
        memory: a file that carries what the policy remembers from one process to the next. It is made on
            first use.
        new_model: let that file carry on under a refitted model with the same states and actions.
        horizon, discount: plan for these, in place of the long run. lp-index then takes each step's own
            index, and whittle takes the discount.

    Raises:
        InputError: if the policy does not apply to the model, or cannot run real arms.

    Example:
        >>> import jaxrb
        >>> jaxrb.Controller(jaxrb.load("three-state"), "lp-index").act([2, 0, 2, 1, 2]).tolist()
        [0, 1, 0, 1, 0]
    """

    def __init__(
        self,
        bandit: Bandit,
        policy: PolicyLike | None = None,
        *,
        seed: int = 0,
        memory: str | PathLike[str] | None = None,
        new_model: bool = False,
        horizon: int | None = None,
        discount: float | None = None,
    ) -> None:
        require_bandit(bandit)
        self._options: dict[str, Any] = {"new_model": new_model, "horizon": horizon, "discount": discount}
        self._bandit = bandit
        self._criterion = read_criterion(bandit.expanded, horizon, discount)
        self._memory = Memory(whole_number("seed", seed, 0, MAX_SEED))
        self._path = None if memory is None else Path(memory)
        self._built: tuple[Problem, Policy] | None = None
        # A function chooses once the arms are known, and again whenever their numbers or the budget change.
        self._function = policy if is_function(policy) else None
        self._chosen_for: Problem | None = None
        self._newcomers: Floats | None = None
        self._last_policy: str | None = None
        if self._function is None:
            self._adopt(choose(policy, bandit))

    def __repr__(self) -> str:
        return f"Controller({self._bandit!r}, {self._function or self._choice.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        """Keep the arguments and the memory in a pickle. All that was built from them is built again."""
        policy = self._function or (self._choice.name if self._choice.is_built_in else self._choice.source)
        memory = self._memory._asdict()
        if self._memory.last_step is not None:
            from jaxrb.control.steps import on_host

            memory["last_step"] = tuple(on_host(self._memory.last_step))
        arguments = {"bandit": self._bandit, "policy": policy, "memory": self._path} | self._options
        return {"format_version": _PICKLE_FORMAT, "arguments": arguments, "memory": memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state.get("format_version"), _PICKLE_FORMAT)
        # Any warnings about the arguments were given when the controller was first made.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            Controller.__init__(self, **state["arguments"])
        memory = Memory(**state["memory"])
        self._memory = memory._replace(last_step=memory.last_step and LastStep(*memory.last_step))

    def act(
        self,
        states: Any,
        *,
        arms: Iterable[Any] | None = None,
        budget: float | Sequence[float] | None = None,
        types: Any = None,
        step: int | None = None,
        explain: bool = False,
        since: Any = None,
        uses: Any = None,
        last_action: Any = None,
        features: Any = None,
        available: Any = None,
        groups: Any = None,
        caps: Mapping[Any, int] | str | None = None,
    ) -> Any:
        """Choose each arm's action for this step.

        Args:
            states: each arm's observed state, as a label in text or as a position from 0. Numbers that could
                be labels too, and would then mean other states, get a warning. If the model was fitted with
                bins, a number is a reading, such as a mileage.
            arms: a name for each arm. With names, arms may come in any order, join and leave. Without, an arm
                is known by its position.
            budget: how many arms to pull, or how much to spend; αN if left out. It may be more pulls than
                there are arms today.
            types: each arm's type, as a label or as a number from 0. If left out, an arm's name is its type,
                and arms without names follow the model's counts in order. Under a fitted model, an arm of no
                known type gets the pooled model, with a warning.
            step: where in the horizon today is, from 0. If left out, it is the number of earlier calls.
            explain: for an index policy, also return each arm's index, rank, ties and effect.
            since: with a cooldown or hidden states, the steps since each arm's last action, from 1. None or
                NaN stands for never. With hidden states, `states` are those that were seen at that action.
            uses: with `max_uses`, how often each arm has been acted on.
            last_action: with hidden states and more than two actions, which of them each arm had last.
            features: under a fit with features, a data frame or a mapping with a column for each. Only the
                values of the arms that the fit has not seen are read.
            available: whether each arm can be acted on. One that cannot rests, keeps its place in the memory,
                and may have None as its state.
            groups, caps: each arm's group, and the most actions that some of the groups may get, such as
                {"north": 20}. They need an index policy. What a cap frees goes to the next best arms.

        Returns:
            The actions [N], in the order given. With two actions, 1 is to pull and 0 to rest. With `explain`,
            it is an `Explained`.

        Raises:
            InputError: if a state or a type is unknown, a name is repeated, or the memory file belongs to
                another model or policy. A call that raises an error leaves the memory as it was.
        """
        optional = {"arm": None if arms is None else list(arms), "type": types}
        optional |= {"since": since, "uses": uses, "last_action": last_action}
        optional |= {"features": features, "available": available, "group": groups}
        given = {name: column for name, column in optional.items() if column is not None}
        seen = read_observations(self._bandit, given | {"state": states}, caps)
        for note in seen.notes:
            warnings.warn(note, InputWarning, stacklevel=2)

        def warn(result: Any, notes: list[str]) -> None:
            for note in notes:
                if code_of(note) not in (Code.NO_BUDGET, Code.NO_ACTION_TODAY):
                    warnings.warn(note, InputWarning, stacklevel=4)

        return self._act_on(seen, budget, step, explain, deliver=warn)

    def _act_on(
        self,
        seen: Observed,
        budget: object,
        step: int | None,
        explain: bool,
        deliver: Callable[[Any, list[str]], None],
    ) -> Any:
        """Do the work of `act`.

        The memory advances only once `deliver` has taken the result and its warnings.
        """
        self._make_room_for(seen.newcomers)
        n_types = len(self._bandit.types)
        budget, notes = _within_todays_arms(self._bandit.expanded, budget, len(seen.types))
        if self._function:
            self._call_function(self._problem(seen.types, budget))
        kinds = np.where(seen.types < n_types, self._stand_ins[seen.types % n_types], seen.types)
        if self._choice.learns and seen.newcomers is not None:
            kinds = kinds.clip(max=n_types)
            self._make_room_for(None)
            text = f"{self._choice.name} does not use features, so it takes all newcomers to be of one type."
            notes.append(Note(Code.UNKNOWN_TYPE, text))
        problem, policy = self._build(self._problem(kinds, budget, self._choice.learns))
        bandit = problem.model
        states = seen.states
        if bandit is not self._bandit and (space := space_of(bandit)):
            states = space.number(states, *seen.history)
        cells = kinds * problem.n_states + states
        fit = fit_of(self._bandit)
        is_restricted = seen.caps is not None or not seen.available.all()
        deciding = (
            self._for_available_arms(problem, policy, kinds, seen) if is_restricted else (problem, policy)
        )

        def one_step(memory: Memory) -> tuple[Any, list[str], Memory]:
            time = self._step_of_horizon(step, memory.calls)
            today = deciding[1].by_step[time] if deciding[1].by_step else deciding[1]
            if explain and not today.traits.has_priority_list:
                raise InputError(
                    f"{policy.name} is not an index policy, so it has no index or rank to explain"
                )
            decision, learnt = _decide(deciding[0], today, memory, cells, seen, time)
            actions = decision.actions
            # An arm that has no place yet is a newcomer next time too.
            kept = np.flatnonzero(decision.places >= 0)
            arms = seen.keys if len(kept) == len(actions) else [seen.keys[at] for at in kept.tolist()]
            next_memory = Memory(
                memory.seed, memory.calls + 1, arms, decision.places[kept], decision.last_step, learnt
            )
            result: Any = actions
            if explain:
                result = reasons.explain(bandit, fit.shares, today, cells, actions, seen)
            no_budget = [note for note in problem.notes if code_of(note) is Code.NO_BUDGET]
            why_empty = (
                []
                if actions.any()
                else no_budget or reasons.why_nobody(problem, time, is_restricted, fit.pooled is not None)
            )
            return result, [*why_empty, *notes, *memory.notes, *policy.warnings], next_memory

        if self._path is None:
            memory = self._memory
            if self._last_policy not in (None, policy.name):  # what one remembers means nothing to another
                memory = Memory(memory.seed, memory.calls)
            result, all_notes, memory = one_step(memory)
            deliver(result, all_notes)
            self._memory = memory
            self._last_policy = policy.name
            return result
        if not self._path.parent.is_dir():
            raise InputError(f"{self._path}: its folder does not exist")
        target = self._path.resolve()
        with locked(
            target.with_name(f".{target.name}.lock"), _LOCK_SECONDS, f"{self._path}: the memory is in use"
        ):
            memory = self._memory
            if target.exists():
                memory = read_memory(self._path, self._owner, self._bandit, self._options["new_model"])
            result, all_notes, memory = one_step(memory)
            with replacing_file(self._path, memory_as_bytes(self._owner, memory)):
                deliver(result, all_notes)
        return result

    def _make_room_for(self, newcomers: Floats | None) -> None:
        """Forget what was built for other `newcomers` [n, S, A, S] than these."""
        if not np.array_equal(newcomers, self._newcomers):  # type: ignore[arg-type]
            self._newcomers = newcomers
            self._built = None
            self._chosen_for = None
            vars(self).pop("_with_newcomers", None)

    def _for_available_arms(
        self, problem: Problem, policy: Policy, kinds: Ints, seen: Observed
    ) -> tuple[Problem, Policy]:
        """Return the problem and the policy that decide for the arms that are available.

        A list is followed as it stands. Any other policy is built for those arms alone, with all the budget.
        """
        if (policy.by_step[0] if policy.by_step else policy).traits.has_priority_list:
            return problem, policy
        if seen.caps is not None:
            reason = "it has no ranking that says which arms are next best when a group is full"
            raise InputError(
                f"{policy.name} cannot keep to {option('caps')}: {reason}. Use an index policy, such as "
                "lp-index"
            )
        if not self._choice.is_built_in:
            raise InputError(
                f"{policy.name} cannot be given {option('available')}: the memory of your own policy cannot "
                "hold an arm that sits out"
            )
        n_available = int(seen.available.sum())
        if not n_available:
            return problem, policy
        limits = (
            problem.budget.limits.clip(max=n_available)
            if problem.budget.counts_pulls
            else problem.budget.limits
        )
        return self._build(self._problem(kinds[seen.available], limits, self._choice.learns))

    def _step_of_horizon(self, step: int | None, calls: int) -> int:
        horizon = self._criterion
        if not isinstance(horizon, Horizon):
            if step is not None:
                raise InputError("step says where in a horizon today is, so it needs a horizon")
            return 0
        step = whole_number("step", calls if step is None else step, 0, (horizon.stated or MAX_STEPS) - 1)
        # A discount alone has no last step, so its plan is followed only to where its end does not yet show.
        return step if horizon.stated else min(step, horizon.steps // 2)

    @cached_property
    def _with_newcomers(self) -> Bandit:
        return expand(with_pooled_type(self._bandit, self._newcomers), space_of(self._bandit.expanded))

    @cached_property
    def _owner(self) -> Owner:
        labels = [sorted(self._bandit.states), sorted(self._bandit.actions)]
        return Owner(fingerprint(self._bandit), self._choice.name, labels)

    @cached_property
    def _stand_ins(self) -> Ints:
        """The type [K] that each type is treated as.

        Identical types are merged, so that a tie between their arms goes by chance, and not to the same type
        every day. A user's own order or policy sees them all, and so does a learner, which must not read P.
        """
        form = canonical_form(self._bandit)
        choice = self._choice
        if not choice.is_built_in or choice.learns or choice.definition.needs_argument:
            return np.arange(len(form.kind))
        _, first, same = np.unique(np.column_stack([form.kind, form.place]), True, True, axis=0)
        return first[same.ravel()]

    def _adopt(self, choice: Choice) -> None:
        """Run this policy from now on, if it can control these arms."""
        bandit = self._bandit.expanded
        source = choice.source
        if isinstance(source, Entry) and not source.runs_real_arms:
            others = [
                name for name in applicable(bandit) if (entry := find_entry(name)) and entry.runs_real_arms
            ]
            raise InputError(f"{choice.name} cannot control real arms: choose from {', '.join(others)}")
        if self._path and not choice.is_built_in and contracts_of(source)[0] is ArmPolicy:
            raise InputError("the memory of your own ArmPolicy cannot be kept in a file")
        if not choice.definition.build_for_real_arms:
            choice.under(self._criterion).require_applies(bandit)
        self._choice = choice

    def _call_function(self, problem: Problem) -> None:
        if not _has_same_numbers(self._chosen_for, problem):
            self._adopt(choose_for(self._function, problem))
            self._chosen_for = problem
            self._built = None
            for cached in ("_owner", "_stand_ins"):
                vars(self).pop(cached, None)

    def _problem(self, kinds: Ints, budget: object, learns: bool = False) -> Problem:
        """Return the problem of arms of these `kinds` [N]."""
        # The pooled type comes after the model's own. A learner's tables always have room for it.
        has_newcomers = learns or (kinds >= len(self._bandit.types)).any()
        bandit = self._with_newcomers if has_newcomers else self._bandit.expanded
        problem = problem_from_counts(bandit, np.bincount(kinds, minlength=len(bandit.types)), budget)
        return replace(
            problem, criterion=self._criterion, read_log=partial(logged_counts, self._bandit, self._bandit)
        )

    def _build(self, problem: Problem) -> tuple[Problem, Policy]:
        """Return today's problem and its policy, which are the last call's if nothing has changed."""
        if self._built and _has_same_numbers(self._built[0], problem):
            return self._built
        policy = self._choice.build_for_real_arms(problem)
        if not policy.traits.has_priority_list and not policy.by_step:  # lists are followed on the host
            from jaxrb.control.steps import on_device

            policy = on_device(policy)
        self._built = problem, policy
        return self._built


def _within_todays_arms(bandit: Bandit, budget: object, n_arms: int) -> tuple[object, list[str]]:
    """Cut a budget of more pulls than there are arms. Return it with a warning, if it was to be spent."""
    if budget is None:
        return None, []
    given = read_budget(bandit, MAX_COUNT_ARMS, budget)
    if not given.counts_pulls or given.pulls <= n_arms:
        return budget, []
    text = (
        f"The budget is {given.pulls:,}, but today has {counted(n_arms, 'arm')}, so all of them are acted on."
    )
    return n_arms, [] if bandit.at_most else [Note(Code.BUDGET_ABOVE_ARMS, text)]


def _has_same_numbers(old: Problem | None, new: Problem) -> bool:
    if old is None:
        return False
    return np.array_equal(old.counts, new.counts) and np.array_equal(old.budget.limits, new.budget.limits)


def _decide(
    problem: Problem, policy: Policy, memory: Memory, cells: Ints, seen: Observed, time: int
) -> tuple[decisions.Decision, Learnt | None]:
    """Return today's decision, and what a learner then knows. JAX is imported only if the policy needs it."""
    if policy.traits.has_priority_list:
        return decisions.decide_by_list(problem, policy, memory, cells, seen.available, seen.caps), None
    places = memory.places_of(seen.keys)
    if policy.traits.learns:
        from jaxrb.control.learning import learn_and_decide

        return learn_and_decide(problem, policy, memory, cells, places, time, seen)
    from jaxrb.control.steps import decide

    available = seen.available
    if available.all():
        return decide(problem, policy, memory, cells, places), None
    decision = decisions.Decision(cells[:0], cells[:0])
    if available.any():
        decision = decide(problem, policy, memory, cells[available], places[available])
    return decisions.keeping_places(decision, places, available, isinstance(policy.rule.sees, Arms)), None

"""Match one model to another's labels, so that a policy planned with the first can be run on the second."""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.text import canonical_text
from jaxrb.model.bandit import Bandit, expand, expanded, rebuilt, require_bandit, source_of
from jaxrb.model.expansion import space_for
from jaxrb.model.transitions import as_given
from jaxrb.model.views import rules_of, transitions

_CERTAIN_COUNT = 10**6


def aligned(planned: Bandit, truth: Bandit) -> Bandit:
    """Return `truth` with the moves and rewards of `planned`, matched by label.

    An action that either model forbids is forbidden. The rules are those of `truth`.
    """
    require_bandit(planned)
    planned = source_of(planned)
    if differing := dict(rules_of(planned).given().items() - rules_of(truth).given().items()):
        raise InputError(
            f"the model to plan with has {min(differing)}={differing[min(differing)]}, and the model that is "
            "run does not: give that one the same rule"
        )
    types, states, actions = _places(planned, truth)
    P = transitions(planned).only(types).of_actions(actions).renumbered(np.tile(states, (len(types), 1)))
    places = np.ix_(types, states, actions)
    if planned.allowed.all():
        return rebuilt(truth, P=as_given(P), R=planned.R[places])
    if not truth.at_most:
        raise InputError(
            "the model to plan with forbids actions, so the budget of the model that is run cannot always "
            f"be spent: give it {option('at_most', True)}"
        )
    return rebuilt(truth, P=as_given(P), R=planned.R[places], allowed=planned.allowed[places] & truth.allowed)


class LoggedCounts(NamedTuple):
    """Holds what a log showed of P.

    Attributes:
        counts: [K, S, A, S] the one-step transitions. An absorbing state has very many to itself.
        n_transitions: how many the log had.
        n_multi_step: its pairs of readings that are several steps apart, which are not counted.
        shares: [S, A] how often it took each action in each state.
    """

    counts: Floats
    n_transitions: int
    n_multi_step: int
    shares: Floats


def logged_counts(fitted: Bandit, truth: Bandit) -> LoggedCounts | None:
    """Return the counts of a fit's log, by the labels of `truth`, or None if `fitted` has no evidence.

    If the fit has one type and `truth` several, each gets a share in proportion to its arms.
    """
    evidence = fitted._fit.evidence
    if evidence is None:
        return None
    group, state, action, next_state = evidence.one_step[:4].astype(np.int64)
    count = evidence.one_step[4]
    counts = np.zeros((*fitted.R.shape, len(fitted.states)))
    np.add.at(counts, (evidence.type_of_group[group], state, action, next_state), count)
    shares = fitted._fit.shares
    if shares is None:  # a fit from before these were kept
        shares = counts.sum((0, 3)) / np.maximum(counts.sum((0, 2, 3)), 1)[:, None]
    counts[:, evidence.absorbing, :, evidence.absorbing] += _CERTAIN_COUNT
    if fitted is not truth:
        types, states, actions = _places(fitted, truth)
        counts = counts[np.ix_(types, states, actions, states)]
        shares = shares[np.ix_(states, actions)]
        if len(fitted.types) == 1:
            counts *= (truth.counts / truth.counts.sum())[:, None, None, None]
    return LoggedCounts(counts, int(count.sum()), int(evidence.multi_step[-1].sum()), shares)


def run_and_planned(bandit: Bandit, plan_with: Bandit | None) -> tuple[Bandit, Bandit]:
    """Return the model that is run and the one that policies believe in, expanded into the same states."""
    model = expanded(bandit)
    if plan_with is None:
        return model, model
    truth = source_of(model)
    planned = aligned(plan_with, truth)
    if truth is model:
        return model, planned
    space = space_for([truth, planned])
    return model if model._space == space else expand(truth, space), expand(planned, space)


def _places(planned: Bandit, truth: Bandit) -> tuple[Ints, Ints, Ints]:
    """Return the numbers that the types, states and actions of `truth` have in `planned`."""
    states = _matching("states", planned.states, truth.states)
    actions = _matching("actions", planned.actions, truth.actions)
    has_types = len(planned.types) > 1
    types = _matching("types", planned.types, truth.types) if has_types else np.zeros(len(truth.types), int)
    return types, states, actions


def _matching(what: str, planned: tuple[str, ...], wanted: tuple[str, ...]) -> Ints:
    """Return where each of the `wanted` labels stands among the `planned` ones. Both must have the same."""
    number = {canonical_text(label): at for at, label in enumerate(planned)}
    needed = [*map(canonical_text, wanted)]
    for odd, side in ((set(needed) - number.keys(), "lacks"), (number.keys() - set(needed), "has an extra")):
        if odd:
            raise InputError(
                f"the model to plan with {side} {what[:-1]} {min(odd)!r}: its {what} must be those of the "
                "model that is run"
            )
    return np.array([number[label] for label in needed])

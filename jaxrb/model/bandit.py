"""The model: each type of arm's transitions, rewards and costs, and the budgets that the arms share."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxrb.base.arrays import Floats
from jaxrb.base.codes import Code, Note, codes_of, with_codes
from jaxrb.base.errors import InputError, InputWarning
from jaxrb.model import validation
from jaxrb.model.content import arguments_of, changed_arguments, oldest_content
from jaxrb.model.data import ModelData
from jaxrb.model.distributions import as_rows
from jaxrb.model.evidence import EDITED_SINCE_FIT, NO_FIT, FitRecord
from jaxrb.model.expansion import expansion, space_for
from jaxrb.model.layouts import read_arrays
from jaxrb.model.rules import Rules, StateSpace, checked_rules, smallest_space
from jaxrb.model.transitions import as_given, stored
from jaxrb.model.views import rules_of, without_single_type


@dataclass(frozen=True, eq=False, init=False, repr=False, kw_only=True)
class Bandit(ModelData):
    """Describes a restless bandit. It is validated when made and cannot be changed.

    Give the arm as `P0, P1, R0, R1`, or as `P` and `R`. Either may have a leading type axis. There are K
    types, S states, A actions and B budgets.

    The attributes `P` [K, S, A, S], `R` and `allowed` [K, S, A], `costs` [B, K, S, A] and `counts` [K] always
    have all their axes. `P0`, `P1`, `R0`, `R1` and `start` have a type axis only if there are several types.
    Where an action is forbidden, `P` and `R` repeat action 0. With `hidden`, `cooldown` or `max_uses`, the
    attributes are still about your own states, and results are about those of `expanded`.

    Args:
        P0, P1: [S, S] transition probabilities of a resting and of a pulled arm.
        R0, R1: [S] rewards of a resting and of a pulled arm.
        alpha: the budget per arm, or a list for several budgets. Without costs it is the share of arms
            pulled, in (0, 1).
        name: a title for tables and plots.
        states, types, actions: labels.
        start: [S] or [K, S] share of the arms that begin in each state; uniform if left out.
        P, R: [S, A, S] and [S, A]. R may also be by state alone, or by transition. Any P may be one of
            SciPy's sparse arrays, or a list of sparse matrices with one for each action.
        layout: "state-first", "action-first", "toolbox" or "matlab", where the shapes leave doubt.
        counts: [K] arms of each type; 1 each if left out.
        costs: what an action spends: [A] or shaped like R, with a leading axis if alpha is a list.
        at_most: whether budget may be left unspent. Costs imply it, and so does `allowed`.
        allowed: whether each action may be taken in each state, shaped like R. Action 0 always may. A reward
            of −inf forbids an action too.
        hidden: whether an arm's state is seen only when it is acted on. `start` is then the state that was
            seen at an action one step ago.
        cooldown: for how many steps an arm must rest after an action. It implies `at_most`.
        max_uses: how often an arm may be acted on. It implies `at_most`, and needs a horizon or a discount.

    Raises:
        InputError: if shapes do not agree, a row of P is not a distribution, or a limit is passed.

    Example:
        >>> import jaxrb
        >>> jaxrb.Bandit(P0=[[0.9, 0.1], [0, 1]], P1=[[1, 0], [1, 0]], R0=[1, 0], R1=[0, 0], alpha=0.1)
        Bandit('bandit', 2 states, alpha=0.1)
    """

    def __init__(
        self,
        P0: ArrayLike | None = None,
        P1: ArrayLike | None = None,
        R0: ArrayLike | None = None,
        R1: ArrayLike | None = None,
        alpha: float | Sequence[float] | None = None,
        *,
        name: str = "bandit",
        states: Iterable[str | int] | None = None,
        start: ArrayLike | None = None,
        P: ArrayLike | None = None,
        R: ArrayLike | None = None,
        layout: str | None = None,
        counts: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        at_most: bool | None = None,
        types: Iterable[str | int] | None = None,
        actions: Iterable[str | int] | None = None,
        allowed: ArrayLike | None = None,
        hidden: bool = False,
        cooldown: int | None = None,
        max_uses: int | None = None,
    ) -> None:
        given = {"P0": P0, "P1": P1, "R0": R0, "R1": R1, "P": P, "R": R, "costs": costs, "allowed": allowed}
        given = {key: value for key, value in given.items() if value is not None}
        arrays = read_arrays(given, layout, validation.budgets_listed(alpha))
        if not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r:.60}")
        if at_most is not None and (np.ndim(at_most) or at_most not in (True, False)):
            raise InputError(f"at_most must be true or false, not {at_most!r:.60}")
        if costs is not None and at_most is not None and not at_most:
            raise InputError("at_most is false, but a budget with costs cannot always be spent exactly")

        n_types, n_states, n_actions, _ = arrays.P.shape
        labels = validation.Labels(
            validation.checked_labels("types", types, n_types),
            validation.checked_labels("states", states, n_states),
            validation.checked_labels("actions", actions, n_actions),
        )
        is_allowed = validation.checked_allowed(arrays.allowed, arrays.R, arrays.P, labels)
        rules = checked_rules(hidden, cooldown, max_uses)
        if rules.cooldown or rules.max_uses:
            at_most = True
        if at_most is None:
            at_most = costs is not None or allowed is not None or not is_allowed.all()
        if not (at_most or is_allowed.all()):
            raise InputError("at_most is false, but with forbidden actions a budget cannot always be spent")
        moves, move_notes = validation.checked_moves(arrays.P, is_allowed, labels, given_apart=P is None)
        if rules.given():
            smallest_space(rules, n_states, n_actions).require_fits(n_types, moves.n_nonzeros)
        shares, start_notes = validation.checked_start(start, labels)
        numbers = {
            "R": validation.checked_rewards(arrays.R, moves, is_allowed, labels),
            "allowed": is_allowed,
            "costs": validation.checked_costs(arrays.costs, labels),
            "counts": validation.checked_counts(counts, labels),
            "start": without_single_type(shares),
        }
        for array in numbers.values():
            array.flags.writeable = False
        vars(self).update(
            numbers | labels._asdict() | rules._asdict(),
            alpha=validation.checked_alpha(alpha, has_costs=costs is not None),
            at_most=bool(at_most),
            name=name,
            warnings=_reported(arrays.notes + move_notes + start_notes),
            _transitions=moves,
            _has_costs=costs is not None,
            _has_counts=counts is not None or len(shares) > 1,
            _own_states=np.ones(shares.shape, bool),
        )

    @property
    def expanded(self) -> "Bandit":
        """The ordinary model that the rules expand this one into. A model with no rules is its own."""
        return self._expansion if rules_of(self).given() else self

    @cached_property
    def _expansion(self) -> "Bandit":
        return expand(self, space_for([self]))

    @property
    def P0(self) -> Floats:
        """The transition probabilities of a resting arm: [S, S], or [K, S, S] with types."""
        return without_single_type(self.P[:, :, 0])

    @property
    def P1(self) -> Floats:
        """The transition probabilities of a pulled arm, in the same shape."""
        return without_single_type(self.P[:, :, 1])

    @property
    def R0(self) -> Floats:
        """The rewards of a resting arm: [S], or [K, S] with types."""
        return without_single_type(self.R[:, :, 0])

    @property
    def R1(self) -> Floats:
        """The rewards of a pulled arm, in the same shape."""
        return without_single_type(self.R[:, :, 1])

    @property
    def warning_codes(self) -> list[str]:
        """The code of each of the `warnings`, which the model's results repeat."""
        return codes_of(self.warnings)

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states"
        if len(self.types) > 1:
            sizes = f"{len(self.types):,} types, {sizes}"
        if len(self.actions) > 2:
            sizes += f", {len(self.actions)} actions"
        alpha = ", ".join(f"{share:g}" for share in np.atleast_1d(self.alpha))
        rules = "".join(f", {name}={value}" for name, value in rules_of(self).given().items())
        return f"Bandit({self.name!r}, {sizes}, alpha{'<=' if self.at_most else '='}{alpha}{rules})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"warning_codes": self.warning_codes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        codes = state.pop("warning_codes", ())
        if "P0" in state:  # a pickle from jaxrb 0.1, which kept the two actions apart
            kept = {key: value for key, value in state.items() if key != "warnings"}
            state = vars(Bandit(**kept)) | {"warnings": state["warnings"]}
        if "_transitions" not in state:  # a pickle from a release that kept P whole, and forbade nothing
            moves = stored(as_rows(state["P"]), state["R"].shape)
            state = state | {"_transitions": moves, "allowed": np.full(state["R"].shape, True)}
        if "_pooled" in state:  # a pickle from jaxrb 0.3 or 0.4, which kept these beside the fit's record
            fit = state.get("_fit") or NO_FIT
            state["_fit"] = fit._replace(pooled=state.pop("_pooled"), bins=state.pop("_bins", None))
        vars(self).update(state, warnings=tuple(with_codes(state["warnings"], codes)))
        # A copy of an array can be written to, and results are kept for as long as their model lives.
        for name in ("P", "R", "allowed", "costs", "counts", "start"):
            if name in state:
                state[name].flags.writeable = False

    def replace(self, **changes: Any) -> "Bandit":
        """Return a new model with these arguments of `Bandit` changed. Other attributes keep their values.

        Arrays are read as "state-first", unless you give a `layout`. A fitted model keeps its log's evidence,
        unless P is changed.

        Raises:
            InputError: if an argument is unknown, or the new model is not valid.

        Example:
            >>> import jaxrb
            >>> jaxrb.load("three-state").replace(alpha=0.2, at_most=True)
            Bandit('three-state', 3 states, alpha<=0.2)
        """
        if unknown := changes.keys() - inspect.signature(Bandit).parameters.keys():
            raise InputError(f"Bandit has no argument {min(unknown)!r}")
        model = Bandit(**changed_arguments(self, changes))
        is_alike = model.R.shape == self.R.shape
        own_states = self._own_states if is_alike and not self._own_states.all() else None
        if not is_alike or changes.keys() & {"P", "P0", "P1"}:
            fit = NO_FIT._replace(bins=self._fit.bins if len(model.states) == len(self.states) else None)
            return with_details(model, fit, own_states, [EDITED_SINCE_FIT] if self._fit.evidence else [])
        kept: dict[str, Any] = {"_fit": _with_pooled_changed(self._fit, changes)}
        kept["warnings"] = self.warnings + model.warnings
        # Making the model again has moved the last bits of its distributions.
        if np.array_equal(model.allowed, self.allowed):
            kept["_transitions"] = self._transitions
        if "start" not in changes:
            kept["start"] = self.start
        return _with_fields(with_details(model, NO_FIT, own_states), **kept)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of an instance file for `json.dump`, in the oldest format that holds it."""
        return oldest_content(self)


def rebuilt(bandit: Bandit, **changes: Any) -> Bandit:
    """Return a model that is made from the arguments of `bandit` and the `changes`, and from nothing else."""
    return Bandit(**arguments_of(bandit) | changes)


def with_details(
    bandit: Bandit, fit: FitRecord, own_states: object = None, repairs: Sequence[str] = ()
) -> Bandit:
    """Return a new model with what a fit or a file adds to the arguments of `Bandit`.

    Its results repeat the `repairs` that were made in reading it, and the fit's warnings that bear on them.
    """
    is_own = bandit._own_states
    if own_states is not None:
        labels = validation.Labels(bandit.types, bandit.states, bandit.actions)
        start = bandit.start.reshape(is_own.shape)
        is_own = validation.checked_own_states(own_states, bandit._transitions, start, labels)
    notes = *bandit.warnings, *fit.bearing_on_results, *_reported(repairs)
    return _with_fields(bandit, _fit=fit, _own_states=is_own, warnings=notes)


def with_pooled_type(bandit: Bandit, more: Floats | None = None) -> Bandit:
    """Return a fitted model with its pooled arm as one more type, for arms that it has never seen.

    After that come any types that are like it but for their P, which is `more` [n, S, A, S].
    """
    pooled = bandit._fit.pooled
    if pooled is None or len(bandit.types) == 1:
        return bandit
    n_new = 1 if more is None else 1 + len(more)

    def extended(own: np.ndarray, of_pooled: np.ndarray, axis: int = 0) -> np.ndarray:
        return np.concatenate([own, of_pooled.repeat(n_new, axis)], axis)

    start = extended(bandit.start, bandit.counts[None] @ bandit.start / bandit.counts.sum())
    changes: dict[str, Any] = {"types": None, "counts": np.pad(bandit.counts, (0, n_new)), "start": start}
    if bandit._has_costs:
        costs = extended(bandit.costs, pooled.costs, 1)
        changes["costs"] = costs if isinstance(bandit.alpha, tuple) else costs[0]
    if not (bandit.allowed.all() and pooled.allowed.all()):
        changes |= {"allowed": extended(bandit.allowed, pooled.allowed), "at_most": True}
    R = extended(bandit.R, pooled.R)
    rows = [bandit._transitions.rows, pooled._transitions.rows, *([] if more is None else [as_rows(more)])]
    P = stored(sparse.vstack(rows), R.shape)
    return rebuilt(bandit, P=as_given(P), R=R, **changes)


def expanded(bandit: Bandit) -> Bandit:
    """Return the model that policies are built for and run on. One with no rules is returned as it is."""
    require_bandit(bandit)
    return bandit.expanded


def source_of(model: Bandit) -> Bandit:
    """Return the user's own model, from which `model` was expanded if it was."""
    return model._source or model


def expand(bandit: Bandit, space: StateSpace | None) -> Bandit:
    """Return the ordinary model whose states are those of the `space`, or with no space the model itself."""
    if space is None:
        return bandit
    arrays, own_states, notes = expansion(bandit, space)
    model = rebuilt(bandit, **arrays, **Rules()._asdict(), states=space.labels(bandit.states, bandit.actions))
    return _with_fields(model, _source=bandit, _space=space, _own_states=own_states, warnings=notes)


def require_bandit(bandit: object) -> None:
    """Refuse an argument that is not a Bandit."""
    if not isinstance(bandit, Bandit):
        raise InputError(f"expected a Bandit, not {bandit!r:.60}: jaxrb.load reads a name or a file")


def _with_fields(bandit: Bandit, **changes: Any) -> Bandit:
    model = object.__new__(Bandit)
    vars(model).update({field.name: getattr(bandit, field.name) for field in fields(Bandit)} | changes)
    return model


def _reported(repairs: Sequence[str]) -> tuple[Note, ...]:
    notes = tuple(Note(Code.INPUT_REPAIRED, text) for text in repairs)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    return notes


def _with_pooled_changed(fit: FitRecord, changes: dict[str, Any]) -> FitRecord:
    """Change a fit's pooled model too. There is none if the new rewards or costs are each type's own."""
    shared = {key: value for key, value in changes.items() if key not in ("types", "counts", "start")}
    try:
        return fit._replace(pooled=fit.pooled and fit.pooled.replace(**shared))
    except InputError:
        return fit._replace(pooled=None)

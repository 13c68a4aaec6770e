"""The command `jaxrb check`."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec

import jaxrb
from jaxrb.base.codes import Code, code_of
from jaxrb.base.display import Block, Table, amounts_text, cell, period_text
from jaxrb.cli import options
from jaxrb.cli.output import report

# With more cells than this the table sums over the types, and shows only the fullest states.
_MOST_CELLS = 12
_MOST_STATES = 6
_MOST_IDENTICAL_STATES = 200
_MOST_ACTIONS = 5
_RULE_NAMES = {"hidden": "Not seeing the states", "cooldown": "The cooldown", "max_uses": "The limit on uses"}


@options.with_groups
def check(
    source: options.Source,
    arms: options.Arms = None,
    budget: options.Budget = None,
    horizon: options.Horizon = None,
    discount: options.Discount = None,
    as_json: options.Json = False,
) -> None:
    """Compute the LP bound and the indices, and say how fast the gap can fall with more arms."""
    from jaxrb.model.views import beyond_papers_case

    bandit, keywords = source.load_with(options.Terms(budget, horizon, discount))
    bandit = bandit.expanded
    if not beyond_papers_case(bandit):
        _import_cvxpy_alone()
    result = jaxrb.check(bandit, arms=options.parse_arms(arms), **keywords)
    limit = f"α {'≤' if bandit.at_most else '='} {amounts_text(result.alpha)}"
    title = f"{bandit.name}: {limit}, LP bound {result.bound:.9g}"
    if result.reachable_bound not in (None, result.bound):
        title += f", of which {result.reachable_bound:.9g} is reachable"
    occupancy = _occupancy_table(bandit, result)
    blocks: list[Block] = [_outline(bandit, result), occupancy] if beyond_papers_case(bandit) else [occupancy]
    if len(bandit.types) == 1:
        blocks.append(_assumptions(result))
    if result.discount is not None:
        blocks = [period_text(result), occupancy]
    if result.summary is not None:
        blocks = [*_rules(result), *blocks]
    content = result.to_dict() if as_json else {"warnings": result.warnings}
    report(content, as_json, title, *blocks, result.verdict)


def _rules(result: "jaxrb.Check") -> list[str]:
    """Return the summary in the user's own states, and what each rule costs."""
    summary = result.summary or []
    lines = summary[:_MOST_CELLS]
    if len(summary) > len(lines):
        lines.append(f"With --json, the summary has {len(summary) - len(lines):,} more such lines.")
    for name, cost in (result.rule_costs or {}).items():
        lines.append(
            f"{_RULE_NAMES[name]} costs {cost:.3g}: the bound is otherwise {result.bound + cost:.9g}."
        )
    return lines


def _outline(bandit: "jaxrb.Bandit", result: "jaxrb.Check") -> str:
    sizes = f"{len(bandit.states)} states, {len(bandit.actions)} actions"
    if len(bandit.types) > 1:
        sizes = f"{len(bandit.types):,} types, {bandit.counts.sum():,} arms, {sizes}"
    return f"{sizes}. A unit of budget earns {amounts_text(result.prices)}."


def _occupancy_table(bandit: "jaxrb.Bandit", result: "jaxrb.Check") -> Table:
    """Make the table of the share of the arms that the LP gives each action, in each state."""
    import numpy as np

    from jaxrb.model.views import own_states

    y = result.occupancy.reshape(bandit.R.shape)
    types, n_states, actions = bandit.R.shape
    names = ["resting", "pulled"] if bandit.actions == ("rest", "pull") else list(bandit.actions)
    if actions > _MOST_ACTIONS:
        y = np.stack([y[..., 0], y[..., 1:].sum(2)], 2)
        names = ["resting", "acted on"]
    headings = [f"share {name}" for name in names]
    if types * n_states > (
        _MOST_CELLS if types > 1 or result.summary is not None else _MOST_IDENTICAL_STATES
    ):
        fullest = np.sort(np.argsort(-y.sum((0, 2)), kind="stable")[:_MOST_STATES])
        rows = [[bandit.states[state], *y[:, state].sum(0)] for state in fullest]
        if n_states > _MOST_STATES:
            rows.append([f"the other {n_states - _MOST_STATES}", *np.delete(y, fullest, 1).sum((0, 1))])
        return Table(rows, ("state, in all types" if types > 1 else "state", *headings))

    columns = [*y.reshape(types * n_states, -1).T]
    if actions == 2:
        skipped = {Code.WHITTLE_NOT_COMPUTED, Code.FAILED_CHECK} & {*map(code_of, result.warnings)}
        none = ["not computed" if skipped else "not indexable"] * (types * n_states)
        may_pull = bandit.allowed[..., 1].ravel()
        for index in (result.lp_index, none if result.whittle_index is None else result.whittle_index):
            columns.append(np.where(may_pull, np.array(index, object).ravel(), "forbidden"))
        headings += ["LP index", "Whittle index"]
    places: list[tuple[str, ...]] = [(state,) for state in bandit.states]
    place_headings = ["state"]
    if types > 1:
        places = [(kind, state) for kind in bandit.types for state in bandit.states]
        place_headings = ["type", "state"]
    shown = zip(places, own_states(bandit).ravel(), *columns, strict=True)
    return Table(
        [(*place, *numbers) for place, is_own, *numbers in shown if is_own], place_headings + headings
    )


def _assumptions(result: "jaxrb.Check") -> Table:
    if result.neutral_state is None:
        split = [state for state, y in zip(result.states, result.occupancy, strict=True) if (y > 0).sum() > 1]
        mixing = f"states that mix actions: {', '.join(split) or 'none'}"
    else:
        mixing = f"neutral state {cell(result.states[result.neutral_state])}"
    constant = f"η {cell(result.eta)}" if result.gap_constant is None else f"κ {result.gap_constant:.4g}"
    rows = [
        (
            "aperiodic unichain",
            result.aperiodic_unichain,
            f"second eigenvalue {cell(result.second_eigenvalue)}",
        ),
        ("non-degenerate", result.non_degenerate, mixing),
        (
            "locally stable",
            result.locally_stable,
            f"spectral radius {cell(result.spectral_radius)}, {constant}",
        ),
    ]
    return Table(rows, ("assumption", "holds", ""))


def _import_cvxpy_alone() -> None:
    """Import CVXPY with a stand-in for JAX, which it would spend a second on for a solver we do not use."""
    if "jax" not in sys.modules:
        sys.modules["jax"] = module_from_spec(ModuleSpec("jax", None))  # CVXPY may ask for its spec
        try:
            import_module("cvxpy")
        finally:
            del sys.modules["jax"]

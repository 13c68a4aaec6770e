"""Measure gaps over policies and N, and keep them in a folder that survives a crash."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrb.base.arguments import listed, whole_number
from jaxrb.base.codes import Code, Note
from jaxrb.base.display import as_html
from jaxrb.base.errors import InputError, NotApplicable
from jaxrb.base.limits import MAX_COUNT_ARMS
from jaxrb.base.progress import showing_progress
from jaxrb.base.record import Record, codes_field
from jaxrb.base.storage import locked
from jaxrb.device.devices import from_first_process, is_first_process
from jaxrb.estimate.gap import measure
from jaxrb.estimate.options import RunOptions
from jaxrb.estimate.result import Gap
from jaxrb.model.alignment import run_and_planned
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.policies.core.choice import (
    Choice,
    PolicyLike,
    by_name,
    choose,
    choose_for,
    is_function,
    listed_policies,
)
from jaxrb.study import folder as files, orders, plots
from jaxrb.study.tables import sweep_blocks
from jaxrb.theory.problem import Problem, make_problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, kw_only=True)
class Sweep(Record):
    """Holds the gaps of several policies at several numbers of arms.

    Attributes:
        name: the model's name.
        out: the folder that the sweep is saved in, if any.
        rows: a `Gap` for each policy and N, including those that the folder already held.
        warnings: sentences about the points that were skipped, and about stored points that are out of date.
        warning_codes: the code of each, for scripts.
    """

    name: str
    out: Path | None
    rows: list[Gap]
    warnings: list[str]
    warning_codes: list[str] = codes_field()

    def __repr__(self) -> str:
        return f"Sweep({self.name!r}, {len(self.rows)} points, out={self.out and str(self.out)!r})"

    def _repr_html_(self) -> str:
        return as_html(sweep_blocks(self), self.warnings)

    def plot(self, kind: str = "total", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the gaps against N, with 95% bands.

        A hollow marker comes from method rare. An unresolved point is an arrow at its upper limit, or is left
        out if it has none.

        Args:
            kind: "total" for the total ratio, "log" for log₁₀ of gap/abs(bound), or "sqrt" for √N·gap.
            ax: the matplotlib axes to draw on. If left out, a new figure is made.

        Returns:
            The axes.

        Raises:
            InputError: if `kind` is none of those.
        """
        return plots.draw(ax, self.name, self.rows, kind)


def sweep(
    bandit: Bandit,
    policies: Iterable[PolicyLike],
    arms: Iterable[int],
    out: str | PathLike[str] | None = None,
    *,
    budget: float | Sequence[float] | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    plan_with: Bandit | None = None,
    progress: bool = False,
    **options: Any,
) -> Sweep:
    """Measure the gap of every policy at every N.

    Args:
        bandit: the model.
        policies: names, or policies of your own.
        arms: the values of N.
        out: a folder in which each point is saved as soon as it is done. The same call then goes on where it
            stopped, and more policies or N can be added later. If left out, nothing is saved.
        budget: what one step may spend, in place of αN. It is the same at every N.
        horizon: count only this many steps from the start, in place of the long run.
        discount: weight step t by this number to the power t, in place of the long run.
        plan_with: a model to build the policies from. They are still run on `bandit`.
        progress: whether to show progress on a terminal.
        **options: `method`, `rtol`, `max_seconds`, `seeds`, `steps`, `burn_in`, `seed` and `devices`. Each
            has the meaning that it has in `gap`, for one point.

    Returns:
        The points, which can be plotted. A point whose policy does not apply is skipped, with a warning.

    Raises:
        InputError: if an argument is bad, or the folder holds a sweep of another model or with other options,
            or rows of an earlier version of your own policy, or another sweep is running in it.
        OSError: if the disk is full. The points that were saved stay intact.

    Example:
        >>> import jaxrb
        >>> found = jaxrb.sweep(jaxrb.load("three-state"), ["lp-index"], [5, 10], method="exact")
        >>> [round(row.gap, 4) for row in found.rows]
        [0.014, 0.0098]
    """
    if unknown := options.keys() - RunOptions.__dataclass_fields__.keys():
        raise InputError(f"sweep has no option {min(unknown)!r}")
    terms = {"budget": budget, "horizon": horizon, "discount": discount, "plan_with": plan_with}
    with showing_progress(progress and is_first_process()):
        return run_sweep(
            bandit, policies, arms, terms, out, RunOptions(**options), progress, lambda row: None
        )


def run_sweep(
    bandit: Bandit,
    policies: Iterable[PolicyLike],
    arms: Iterable[Any],
    terms: dict[str, Any],
    out: str | PathLike[str] | None,
    run_options: RunOptions,
    progress: bool,
    on_point: Callable[[Gap], None],
) -> Sweep:
    """Do the work of `sweep`, and call `on_point` with each gap as it is measured.

    `terms` are the arguments of `make_problem` that come after N.
    """
    model, _ = run_and_planned(bandit, terms.get("plan_with"))
    bandit = source_of(model)
    chosen = [one if is_function(one) else choose(one, model) for one in listed_policies(policies)]
    sizes = sorted({whole_number("arms", size, 1, MAX_COUNT_ARMS) for size in listed("arms", arms)})
    terms = {name: value for name, value in terms.items() if value is not None}
    if terms or bandit.max_uses:
        make_problem(bandit, sizes[0], **terms)  # refuses bad terms before anything is written
    points = _points(chosen, sizes, lambda size: make_problem(bandit, size, **terms))
    folder = Path(out) if out is not None and is_first_process() else None
    with _opened(folder, bandit, files.new_manifest(bandit, run_options, terms)) as (manifest, warnings):
        orders.add_policies(manifest, points.values())
        warnings += orders.check_own_policies(manifest, points, bandit, terms)
        warnings += orders.changed_orders(manifest, bandit, terms)
        done = {(row["policy"], row["arms"]) for row in manifest["rows"]}
        skipped: dict[tuple[str, str], list[int]] = {}
        if folder and done:
            files.save(folder, manifest)  # a crash may have left the table behind the manifest
        for name, size in [point for point in points if point not in done]:
            problem = make_problem(bandit, size, **terms)
            try:
                row = measure(problem, points[name, size], run_options, progress)
            except NotApplicable as reason:
                skipped.setdefault((name, str(reason).rstrip(".")), []).append(size)
                continue
            files.add_row(manifest, row)
            orders.record(manifest, points[name, size], problem)
            if folder:
                files.save(folder, manifest)
            on_point(row)
        rows = files.points(manifest)
        if folder:
            files.save(folder, manifest)
            plots.save_plots(folder, bandit.name, rows)
    warnings += [
        Note(Code.POINTS_SKIPPED, f"Skipped {name} at N = {', '.join(map(str, at))}: {why}.")
        for (name, why), at in skipped.items()
    ]
    return Sweep(name=bandit.name, out=None if out is None else Path(out), rows=rows, warnings=warnings)


def _points(
    chosen: list[Any], sizes: list[int], problem_at: Callable[[int], Problem]
) -> dict[tuple[str, int], Choice]:
    """Return each point's policy by its name and N. What is `chosen` may be a function, which is called."""
    by_size = {
        size: [one if isinstance(one, Choice) else choose_for(one, problem_at(size)) for one in chosen]
        for size in sizes
    }
    for choices in by_size.values():
        by_name(choices)
    return {(by_size[size][at].name, size): by_size[size][at] for at in range(len(chosen)) for size in sizes}


def plot(out: str | PathLike[str], kind: str = "total", *, ax: "Axes | None" = None) -> "Axes":
    """Draw a saved sweep, whether it is finished or not.

    Args:
        out: the sweep's folder.
        kind: "total" for the total ratio, "log" for log₁₀ of gap/abs(bound), or "sqrt" for √N·gap.
        ax: the matplotlib axes to draw on. If left out, a new figure is made, and the pictures in the folder
            are redrawn too.

    Returns:
        The axes.

    Raises:
        InputError: if the folder holds no sweep, or `kind` is unknown.

    Example:
        >>> import jaxrb, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jaxrb.sweep(jaxrb.load("three-state"), ["lp-index"], [5, 10], folder, method="exact")
        ...     jaxrb.plot(folder, "sqrt").get_ylabel()
        '√N · gap'
    """
    saved = open_sweep(Path(out))
    if ax is None:
        plots.save_plots(Path(out), saved.name, saved.rows)
    return saved.plot(kind, ax=ax)


def open_sweep(folder: Path) -> Sweep:
    """Read the points that a folder has so far."""
    manifest = files.read_manifest(folder)
    return Sweep(name=str(manifest["instance"]["name"]), out=folder, rows=files.points(manifest), warnings=[])


@contextmanager
def _opened(
    folder: Path | None, bandit: Bandit, wanted: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Lock the folder and read it on the first host, and tell the others what it holds or why not."""
    with ExitStack() as stack:
        state = (wanted, list[str]())
        refusal = None
        try:
            if folder:
                if folder.exists() and not folder.is_dir():
                    raise InputError(f"{folder}: this is a file, and a sweep needs a folder")
                stack.enter_context(locked(folder / ".lock", 0, f"{folder}: another sweep is running in it"))
                state = files.resume(folder, bandit, wanted)
        except InputError as error:
            refusal = str(error)
        state, refusal = from_first_process((state, refusal))
        if refusal:
            raise InputError(refusal)
        yield state[0], [Note(Code.SETTINGS_CHANGED, text) for text in state[1]]  # hosts send plain text

"""Measure gaps over policies and N, and keep them in a folder that survives a crash."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrb.base.arguments import listed, whole_number
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError, NotApplicable
from jaxrb.base.limits import MAX_COUNT_ARMS
from jaxrb.base.progress import showing_progress
from jaxrb.base.storage import locked
from jaxrb.device.devices import from_first_process, is_first_process
from jaxrb.estimate.gap import measure
from jaxrb.estimate.options import RunOptions
from jaxrb.estimate.result import Gap
from jaxrb.model.alignment import run_and_planned
from jaxrb.model.bandit import Bandit
from jaxrb.model.expansion import source_of
from jaxrb.policies.core.choice import PolicyLike, choose_all
from jaxrb.study import folder as files
from jaxrb.study import orders, plots
from jaxrb.theory.problem import make_problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, kw_only=True)
class Sweep:
    """Holds a `Gap` for every point in the folder, as `rows`. `warnings` names those that were skipped."""

    name: str
    out: Path | None
    rows: list[Gap]
    warnings: list[str]

    def __repr__(self) -> str:
        return f"Sweep({self.name!r}, {len(self.rows)} points, out={self.out and str(self.out)!r})"

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as strict JSON values."""
        rows = [row.to_dict() for row in self.rows]
        return {"name": self.name, "out": self.out and str(self.out), "rows": rows, "warnings": self.warnings}

    def plot(self, kind: str = "total", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the "total" ratio, the "log" gap ratio or "sqrt" (√N·gap) against N. Returns the axes."""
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
        policies: names, or policies of your own.
        arms: the values of N.
        out: the folder that each point is saved in as soon as it is done. The same call goes on where it
            stopped, and more policies or N can be added later. Without it, nothing is saved.
        budget: as for `gap`. It is the same at every N.
        horizon, discount, plan_with, progress, options: as for `gap`.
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
    named = choose_all(policies, model)
    sizes = sorted({whole_number("arms", size, 1, MAX_COUNT_ARMS) for size in listed("arms", arms)})
    terms = {name: value for name, value in terms.items() if value is not None}
    if terms or bandit.max_uses:
        make_problem(bandit, sizes[0], **terms)  # refuses bad terms before anything is written
    folder = Path(out) if out is not None and is_first_process() else None
    with _opened(folder, bandit, files.new_manifest(bandit, run_options, terms)) as (manifest, warnings):
        orders.add_policies(manifest, named)
        warnings += orders.changed_orders(manifest, bandit, terms)
        done = {(row["policy"], row["arms"]) for row in manifest["rows"]}
        skipped: dict[tuple[str, str], list[int]] = {}
        if folder and done:
            files.save(folder, manifest)  # a crash may have left the table behind the manifest
        for name, size in [(name, size) for name in named for size in sizes if (name, size) not in done]:
            problem = make_problem(bandit, size, **terms)
            try:
                row = measure(problem, named[name], run_options, progress)
            except NotApplicable as reason:
                skipped.setdefault((name, str(reason).rstrip(".")), []).append(size)
                continue
            files.add_row(manifest, row)
            orders.record(manifest, named[name], problem)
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


def plot(out: str | PathLike[str], kind: str = "total", *, ax: "Axes | None" = None) -> "Axes":
    """Draw a saved sweep as `Sweep.plot` does. Without `ax`, the folder's pictures are redrawn too."""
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
        yield state[0], state[1]

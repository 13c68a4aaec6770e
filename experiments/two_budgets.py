"""Arms lost against N with four actions and two budgets: two-set and lp-update level off, others do not."""

from matplotlib.figure import Figure

import jaxrb
from experiments.common import instance, save, start, sweep_rows

POLICIES = ["two-set", "lp-update", "lp-index", "id"]
ARMS = [100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 200_000]


def main() -> None:
    flags = start(__doc__)
    arms, options = (ARMS[:2], {"rtol": 0.2, "max_seconds": 0.3}) if flags.quick else (ARMS, {"rtol": 0.01})
    sweep = jaxrb.sweep(instance("two-budgets"), POLICIES, arms, progress=True, **options)
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    ax = sweep.plot("total", ax=figure.subplots())
    ax.set(xscale="log", yscale="log", xlim=(0.8 * arms[0], 1.25 * arms[-1]), ylabel="N · gap / |bound|")
    ax.autoscale(axis="y")
    save(figure, flags.out / "two-budgets-total", sweep_rows(sweep))


if __name__ == "__main__":
    main()

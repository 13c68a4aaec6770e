"""Where an assumption fails, √N·gap stays away from 0 for every policy, the best one included."""

from matplotlib.figure import Figure

import jaxrb
from experiments.common import instance, save, start, sweep_rows

PLANNERS = ["lp-update", "sddp", "optimal"]
OTHERS = ["two-set", "id", "ftva", "set-expansion", "random-tiebreak", "lp-index"]
ARMS = [10, 20, 40, 70, 200, 500, 1000, 3000, 10_000]
# Each panel has a model, its title, its policies and its numbers of arms.
PANELS = [
    ("three-state", "three-state: not locally stable", OTHERS + PLANNERS, ARMS),
    (
        "unstable-4",
        "unstable-4: planning for noise pays",
        PLANNERS,
        [10, 20, 100, 300, *(10**k for k in range(3, 7))],
    ),
    ("coin", "coin: degenerate", OTHERS + PLANNERS, ARMS),
]


def main() -> None:
    flags = start(__doc__)
    figure = Figure(figsize=(14, 4.8), layout="constrained")
    rows = []
    legend = {}
    for ax, (name, title, policies, arms) in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        bandit = instance(name)
        arms, rtol = (arms[:2], 0.1) if flags.quick else (arms, 0.005)
        sweep = jaxrb.sweep(bandit, policies, arms, rtol=rtol, progress=True)
        rows += sweep_rows(sweep)
        # lp-index keeps a constant gap on three-state, so it leaves the picture.
        top = max(row.gap * row.arms**0.5 for row in sweep.rows if row.resolved and row.policy != "lp-index")
        sweep.plot("sqrt", ax=ax).set(xscale="log", ylim=(0, 1.15 * top), title=title)
        ax.get_legend().remove()
        if constant := jaxrb.check(bandit).gap_constant:
            ax.axhline(
                constant, color="0.35", linewidth=1, linestyle="--", label="κ, the best policy's limit"
            )
        legend |= {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
    save(figure, flags.out / "lower-bound", rows)


if __name__ == "__main__":
    main()

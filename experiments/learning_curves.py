"""The regret of the five learners, on two models in which every arm is of its own type."""

from matplotlib.figure import Figure

import jaxrb
from experiments.common import instance, save, start

POLICIES = ["random", "ucwhittle", "wiql", "thompson", "plug-in", "bayes-index"]
TITLES = {
    "cohort-100": "cohort-100: 100 unlike arms of 2 states",
    "scatter-100": "scatter-100: 100 unlike arms of 3 states",
}


def main() -> None:
    flags = start(__doc__)
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    rows = []
    for ax, (name, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        found = jaxrb.regret(
            instance(name), 10 if flags.quick else 300, POLICIES, seeds=8 if flags.quick else 1024
        )
        found.plot(ax=ax).set_title(title)
        for row in found.rows:
            rows += [
                {"instance": name, "policy": row.policy, "time": time, "regret": regret, "regret_se": error}
                for time, regret, error in zip(
                    found.times, row.regret.round(4), row.regret_se.round(4), strict=True
                )
            ]
        print(found, flush=True)
    save(figure, flags.out / "learning", rows)


if __name__ == "__main__":
    main()

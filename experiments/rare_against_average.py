"""Do `rare` and `average` agree where both resolve? A way out that `rare` missed would show here."""

import math
from typing import Any

import jaxrb
from experiments.common import instance, save_table, start

# Losses are then rare enough for the one method and common enough for the other.
ARMS_TIMES_EXPONENT = 6
MOST_ARMS = 16_000
FARTHEST = 3.5


def compare(bandit: jaxrb.Bandit, policy: str, **options: Any) -> dict[str, Any] | None:
    """None where the policy has no exponent, or so small a one that the test would take too long."""
    exponent = jaxrb.exponent(bandit, policy).exponent
    if exponent is None or exponent < ARMS_TIMES_EXPONENT / MOST_ARMS:
        return None
    arms = 20 * math.ceil(ARMS_TIMES_EXPONENT / exponent / 20)
    row: dict[str, Any] = {"instance": bandit.name, "policy": policy, "arms": arms}
    for seed, method in enumerate(("average", "rare")):
        result = jaxrb.gap(bandit, policy, arms, method=method, seed=seed, **options)
        if not result.resolved:
            raise SystemExit(f"{row} is unresolved by {method}: {result.warnings}")
        row |= {method: result.gap, f"{method}_se": result.gap_se}
    return row | {"z": (row["rare"] - row["average"]) / math.hypot(row["rare_se"], row["average_se"])}


def main() -> None:
    flags = start(__doc__)
    names = [f"random-{size}-{seed}" for size in range(4, 9) for seed in range(3)]
    names = names[:1] if flags.quick else [*names, "dense-8", "conveyor-8"]
    rows = []
    for name in names:
        for policy in ("two-set", "lp-index", "lp-update"):
            row = compare(instance(name), policy, rtol=0.1 if flags.quick else 0.025, max_seconds=150)
            print(row or f"{name}, {policy}: no exponent to test", flush=True)
            rows += [row] if row else []
    save_table(flags.out / "rare_against_average", rows)
    worst = max(abs(row["z"]) for row in rows)
    print(f"{len(rows)} comparisons; the largest difference is {worst:.1f} standard errors")
    if worst > FARTHEST:
        raise SystemExit("the methods disagree")


if __name__ == "__main__":
    main()

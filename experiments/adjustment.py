"""Does a fit find the true effect of calls that were not random, and does `compare` claim too much?"""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

import jaxrb
from experiments.programmes import KINDS, REWARDS, programme

CLAIM = "The log shows that acting helps"
Z_90 = 1.645


class Repeat(NamedTuple):
    """Holds the effect of a call on a lapsed patient, the checks that failed, and what `compare` said."""

    crude: float
    adjusted: float
    se: float
    failed: list[str]
    is_withheld: bool
    is_claimed: bool | None


def fitted(kind: str, seed: int, **options: object) -> jaxrb.Fit:
    return jaxrb.fit(programme(kind, seed), rewards=REWARDS, alpha=0.2, at_most=True, **options)


def repeat(kind: str, seed: int, adjust: str | None = None, compares: bool = True) -> Repeat:
    fit = fitted(kind, seed, adjust=adjust)
    (effect,) = (one for one in fit.effects if one.state == "lapsed")
    is_claimed = None
    if compares:
        is_claimed = (
            CLAIM in jaxrb.compare(fit.bandit, ["lp-index"], horizon=20, seed=seed, max_seconds=3).advice
        )
    failed = [check.name for check in fit.checks if not check.passed]
    is_withheld = any(check.withholds for check in fit.checks)
    return Repeat(effect.crude, effect.adjusted, effect.se, failed, is_withheld, is_claimed)


def main(n_logs: int = 50) -> None:
    print(
        "| log | `--adjust` | true | crude | adjusted | `se` over the spread | covered | claimed | checks "
        "that failed |"
    )
    for name, kind in KINDS.items():
        for adjust in dict.fromkeys([None, kind.column]):
            repeats = [repeat(name, seed, adjust) for seed in range(n_logs)]
            crude, adjusted, se = np.array([one[:3] for one in repeats]).T
            true = 0 if name == "fading" else kind.adds
            failed = Counter(check for one in repeats for check in one.failed)
            cells = [
                name,
                adjust or "",
                f"{true:g}",
                f"{crude.mean():.3f}",
                f"{adjusted.mean():.3f}",
                f"{se.mean() / adjusted.std(ddof=1):.2f}",
                f"{np.mean(abs(adjusted - true) <= Z_90 * se):.0%}",
                f"{np.mean([one.is_claimed for one in repeats]):.0%}",
                ", ".join(f"{check} {count}" for check, count in failed.most_common()),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The options that say how a gap is measured."""

from dataclasses import dataclass

from jaxrb.base.arguments import option, positive_number, whole_number
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_SEED, MAX_SEEDS, MAX_STEPS

METHODS = ("auto", "average", "rare", "exact")


@dataclass(frozen=True)
class RunOptions:
    """Holds the arguments of `gap` that have these names, and checks them when it is made."""

    method: str = "auto"
    rtol: float = 0.02
    max_seconds: float = 20.0
    seeds: int | None = None
    steps: int | None = None
    burn_in: int | None = None
    seed: int = 0
    devices: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"unknown method {self.method!r}: choose from {', '.join(METHODS)}")
        checked: dict[str, float] = {
            name: positive_number(_written(name), getattr(self, name)) for name in ("rtol", "max_seconds")
        }
        checked["seed"] = whole_number(_written("seed"), self.seed, 0, MAX_SEED)
        ranges = {
            "seeds": (1, MAX_SEEDS),
            "steps": (1, MAX_STEPS),
            "burn_in": (0, MAX_STEPS),
            "devices": (1, 2**20),
        }
        for name, (least, most) in ranges.items():
            if getattr(self, name) is not None:
                checked[name] = whole_number(_written(name), getattr(self, name), least, most)
        vars(self).update(checked)


def _written(name: str) -> str:
    return option(name).strip("`")

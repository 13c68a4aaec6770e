"""The record that each policy's file exports as DEFINITION."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrb.model.bandit import Bandit
from jaxrb.model.views import beyond_papers_case

if TYPE_CHECKING:
    from jaxrb.policies.core.policy import Policy


class PlotStyle(NamedTuple):
    """Says how the policy is drawn in every figure. Markers differ too, so that it reads in grey."""

    colour: str
    marker: str
    line: str


class Argument(NamedTuple):
    """Holds what follows the colon in a name such as whittle:0.95.

    Attributes:
        value: what the policy is built with.
        spelling: the one way that results write it.
        warnings: about how it was read.
    """

    value: Any
    spelling: str
    warnings: tuple[str, ...] = ()


def _no_obstacle(bandit: Bandit, *arguments: Any) -> None:
    return None


class Definition(NamedTuple):
    """Describes one policy, before it is built for any problem.

    Attributes:
        name: what users call it.
        build: makes the policy from a Problem, and from its argument if it was given one. It sees the
            planning model alone. None if the policy cannot be run.
        style: its colour, marker and line.
        obstacle: gives why it does not apply to a Bandit (and its argument), as a clause; or None if it does.
        parse: reads the text after the colon, if it takes an argument.
        needs_argument: whether the name alone is not enough.
        takes_discount: whether a run's discount is its argument, if it is given none.
        has_memory: whether it must remember real arms from one day to the next.
        build_for_real_arms: what the controller uses in place of `build`. No obstacle holds for it.
        why_slow: gives why building it for a Bandit would take minutes, as a clause; or None.
        why_true_model: why it cannot be planned with another model, as a clause; or None if it can.
        why_training_is_slow: only a policy that is trained by simulation has this, and its `build` takes a
            seed after the Problem. It gives why training on a Problem would take long, as a clause; or None.
    """

    name: str
    build: Callable[..., "Policy"] | None
    style: PlotStyle | None = None
    obstacle: Callable[..., str | None] = _no_obstacle
    parse: Callable[[str, Bandit], Argument] | None = None
    needs_argument: bool = False
    takes_discount: bool = False
    has_memory: bool = False
    build_for_real_arms: Callable[..., "Policy"] | None = None
    why_true_model: str | None = None
    why_slow: Callable[..., str | None] = _no_obstacle
    why_training_is_slow: Callable[..., str | None] | None = None

    @property
    def is_trained(self) -> bool:
        """Whether it is trained by simulation, so that building it takes seconds."""
        return self.why_training_is_slow is not None


def needs_the_papers_case(bandit: Bandit) -> str | None:
    """Return the obstacle of a policy that is defined for identical arms, two actions and an exact budget."""
    how = beyond_papers_case(bandit)
    return how and f"it needs identical arms, two actions and an exact budget, and here {how}"

"""The list of built-in policies.

Each lives in the file of its name, which exports a `Definition`. The files import JAX, so they are
read only when needed, and this list holds the little that --help must know without them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxrb.policies.core.definition import Definition


class Entry(NamedTuple):
    """Names a built-in policy. `usage` is the name, with an example argument if it takes one.

    One that `learns` P lives in the folder `learning`. One that `needs_log` runs only on a fit.
    """

    usage: str
    runs_real_arms: bool = True
    learns: bool = False
    needs_log: bool = False

    @property
    def name(self) -> str:
        """The name without any argument."""
        return self.usage.partition(":")[0].rstrip("[")

    @property
    def definition(self) -> "Definition":
        """The policy's definition. Reading it imports the policy's file."""
        folder = "jaxrb.policies.learning" if self.learns else "jaxrb.policies"
        return import_module(f"{folder}.{self.name.replace('-', '_')}").DEFINITION


POLICIES = (
    Entry("two-set"),
    Entry("two-set-wide"),
    Entry("lp-update[:24]"),
    Entry("sddp"),
    Entry("lp-index"),
    Entry("whittle[:0.95]"),
    Entry("myopic"),
    Entry("priority:2,0,1"),
    Entry("id"),
    Entry("ftva", runs_real_arms=False),
    Entry("set-expansion"),
    Entry("random-tiebreak"),
    Entry("random"),
    Entry("round-robin"),
    Entry("as-logged", needs_log=True),
    Entry("optimal", runs_real_arms=False),
    Entry("plug-in", learns=True),
    Entry("thompson", learns=True),
    Entry("ucwhittle", learns=True),
    Entry("wiql", learns=True),
    Entry("bayes-index", learns=True),
)


def find_entry(name: str) -> Entry | None:
    """Return the built-in policy that a name such as whittle:0.95 belongs to, or None."""
    return next((entry for entry in POLICIES if entry.name == name.partition(":")[0]), None)

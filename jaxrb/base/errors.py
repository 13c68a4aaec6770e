"""The errors and warnings that jaxrb raises."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike

from jaxrb.base.codes import Code, code_of


class InputError(ValueError):
    """Reports bad input. The message names the place and the cause, and `code` its kind."""

    code = Code.BAD_INPUT


class OutOfMemory(InputError):
    """Reports work that would not fit in memory, before any of it is allocated."""

    code = Code.OUT_OF_MEMORY


class NotApplicable(InputError):
    """Reports a policy or method that is sound, but not on this instance or at this size."""

    code = Code.NOT_APPLICABLE


class PolicyNotApplicable(NotApplicable):
    """Reports a policy that is not defined for this model. `reason` is the cause alone, as a clause."""

    code = Code.POLICY_NOT_APPLICABLE

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class NoExponent(NotApplicable):
    """Reports a gap that does not fall exponentially, or not at a known rate. The message is a sentence."""

    code = Code.NO_EXPONENT


class InputWarning(UserWarning):
    """Reports input that was accepted after a repair, or that could be read in another way."""

    @property
    def code(self) -> str:
        """The warning's code, as in the `warning_codes` of a result."""
        return code_of(self.args[0] if self.args else "")


def policy_not_applicable(name: str, reason: str, alternatives: Sequence[str] = ()) -> PolicyNotApplicable:
    """Make the refusal of the policy `name`, which names the `alternatives` if there are any."""
    advice = f". These do: {', '.join(alternatives)}" if alternatives else ""
    return PolicyNotApplicable(f"{name} does not apply: {reason}{advice}", reason)


@contextmanager
def naming_source(source: str | PathLike[str]) -> Iterator[None]:
    """Put the name of a file, or of a place in one, before any error about reading it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}") from None

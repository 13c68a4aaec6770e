"""A code for each kind of warning and refusal, so that no script or part of jaxrb has to read English."""

from collections.abc import Iterable, Sequence
from enum import StrEnum, auto


class Code(StrEnum):
    """Names the cause of a warning or of a refusal. Scripts and files hold these names, so they must stay."""

    # Refusals.
    BAD_INPUT = auto()
    NOT_APPLICABLE = auto()
    POLICY_NOT_APPLICABLE = auto()
    NO_EXPONENT = auto()
    OUT_OF_MEMORY = auto()

    # Warnings about the input.
    INPUT_REPAIRED = auto()
    LABELS_OR_POSITIONS = auto()
    BUDGET_ROUNDED = auto()
    NO_BUDGET = auto()
    BUDGET_MUST_BE_SPENT = auto()
    BUDGET_ABOVE_ARMS = auto()
    TYPES_WITHOUT_ARMS = auto()
    UNKNOWN_TYPE = auto()
    NOT_READ = auto()
    BELIEFS_CUT_SHORT = auto()
    DEPENDS_ON_HIDDEN_STATE = auto()
    BEYOND_THE_BINS = auto()
    UNUSUAL_FEATURE = auto()
    UNKNOWN_GROUP = auto()

    # Warnings about a log and its fit.
    ROWS_LEFT_OUT = auto()
    FEW_ROWS_LEFT_OUT = auto()
    LABELS_MERGED = auto()
    TIMES_INTERPRETED = auto()
    SEVERAL_STEPS_APART = auto()
    ACTION_NEVER_SEEN = auto()
    ABSORBING_STATE = auto()
    NOT_IDENTIFIED = auto()
    FEW_TRANSITIONS = auto()
    OPTIMISTIC_FIT = auto()
    EFFECT_IN_DOUBT = auto()
    FIT_ADJUSTED = auto()
    FIT_IS_APPROXIMATE = auto()
    COSTS_AVERAGED = auto()
    FEATURES_NOT_USED = auto()

    # Warnings from the theory.
    BOUND_OUT_OF_REACH = auto()
    BOUND_IS_LOOSE = auto()
    NEGATIVE_PRICE = auto()
    SLOW_MIXING = auto()
    CAN_GET_STUCK = auto()
    WHITTLE_NOT_COMPUTED = auto()
    NOT_INDEXABLE = auto()
    INFINITE_INDEX = auto()
    NEVER_ACTS = auto()
    NO_ACTION_TODAY = auto()
    NOT_PROVED = auto()
    ONLY_FOR_SOME_N = auto()

    # Warnings about a measurement.
    GAP_IS_ZERO = auto()
    GAP_UNDERFLOWS = auto()
    TOO_FEW_EVENTS = auto()
    TOO_FEW_SEEDS = auto()
    GAP_UNRESOLVED = auto()
    NOT_SETTLED = auto()
    DEPENDS_ON_START = auto()
    ESTIMATORS_DISAGREE = auto()
    FAILED_CHECK = auto()
    FAR_FROM_BEST = auto()
    HEAVY_TAIL = auto()
    LOSSES_NOT_RARE = auto()
    RARE_NOT_APPLICABLE = auto()
    SOLVER_STOPPED_SHORT = auto()
    EXTRAPOLATED = auto()
    FEW_DRAWS = auto()
    OUT_OF_TIME = auto()
    INTERRUPTED = auto()

    # Warnings about a sweep.
    POINTS_SKIPPED = auto()
    SETTINGS_CHANGED = auto()
    ORDER_CHANGED = auto()
    POLICY_UNKNOWN = auto()

    # A warning of `jaxrb doctor`.
    INSTALLATION = auto()

    # A warning that was stored before codes were.
    UNKNOWN = auto()


# The warnings of a fit that every result on its model repeats. The others are about how the log was read.
BEARING_ON_RESULTS = frozenset(
    {
        Code.ROWS_LEFT_OUT,
        Code.SEVERAL_STEPS_APART,
        Code.ACTION_NEVER_SEEN,
        Code.ABSORBING_STATE,
        Code.NOT_IDENTIFIED,
        Code.FEW_TRANSITIONS,
        Code.OPTIMISTIC_FIT,
        Code.EFFECT_IN_DOUBT,
        Code.FIT_ADJUSTED,
        Code.FIT_IS_APPROXIMATE,
        Code.COSTS_AVERAGED,
    }
)


class Note(str):
    """Is the text of a warning, and also carries its `code`.

    A pickle and a file hold plain text, with the codes beside it, so nothing stored depends on this class.
    """

    code: Code

    def __new__(cls, code: Code, text: str) -> "Note":
        """Make the text, with its code attached."""
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def code_of(warning: str) -> Code:
    """Return the code of a warning."""
    return warning.code if isinstance(warning, Note) else Code.UNKNOWN


def codes_of(warnings: Iterable[str]) -> list[str]:
    """Return the code of each warning, as plain text."""
    return [code_of(warning).value for warning in warnings]


def with_codes(warnings: Sequence[str], stored: Sequence[str]) -> list[str]:
    """Give the `warnings` that are plain text the codes that were `stored` beside them, if any were."""
    names = stored if len(stored) == len(warnings) else [""] * len(warnings)
    return [
        text if isinstance(text, Note) else Note(Code.__members__.get(name.upper(), Code.UNKNOWN), text)
        for text, name in zip(warnings, names, strict=True)
    ]

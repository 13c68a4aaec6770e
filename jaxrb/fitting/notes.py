"""Say what a fit left out of its log, what it had to assume, and where it rests on little."""

from typing import Any

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats, count_true
from jaxrb.base.codes import Code, Note
from jaxrb.base.text import counted, first_few
from jaxrb.fitting.review.contrasts import deviations
from jaxrb.io.logs.read import Log
from jaxrb.io.logs.transitions import Cause
from jaxrb.model.evidence import LONGEST_PATH, NO_ROW

_THIN = 20
# If a cause touches this share of the rows, it may bias the model, and results repeat its warning.
_MANY_ROWS = 0.05
_HARMLESS = (Cause.REPEATED, Cause.STATE_AT_REST, Cause.BEYOND_READINGS)
# An entry of P whose standard error is above this might be almost anything.
_WIDE = 0.12
_UNUSED = {
    Cause.REPEATED: "Exact repeats of another row were counted once: {rows}.",
    Cause.NO_TIME: "Rows with no time were left out: {rows}.",
    Cause.SAME_STEP: (
        "Rows that fall in the same step as another of their arm were left out: {rows}. Of each step's rows, "
        "the first that acts was kept, or else the first. A shorter {every} keeps more."
    ),
    Cause.MISSING_STATE: (
        "The reading of the state is missing in {rows}. The fit assumes that a reading is no likelier to be "
        "missing in one state than in another."
    ),
    Cause.STATE_AT_REST: (
        "With {hidden} only an action shows a state, so the state was not read in {rows} at rest."
    ),
    Cause.BEYOND_READINGS: (
        "Rows at rest before an arm's first reading, or after its last, show nothing: {rows}."
    ),
    Cause.UNKNOWN_ACTION: (
        "The transitions from {rows} were left out, as the action is empty. If that means that nothing was "
        "done, give {blank_action}."
    ),
    Cause.TOO_FAR_APART: (
        f"The transitions from {{rows}} were left out, as the arm's next reading is over "
        f"{LONGEST_PATH} steps later. A longer {{every}} keeps more."
    ),
    Cause.LEAVES_ABSORBING: (
        "The transitions from {rows} were left out, as they leave a state named in {absorbing}."
    ),
    Cause.ONLY_READING: "An arm with only one reading shows no transition, which leaves out {rows}.",
}


def optimistic_note() -> str:
    """Warn that a fit by arm flatters its own bound."""
    text = (
        "A fit by arm overfits, so its own bound is too high. The gain in compare allows for that, and so "
        f"does judging it on another model with {option('plan_with')}."
    )
    return Note(Code.OPTIMISTIC_FIT, text)


def useless_features_note(by: str) -> str:
    """Warn that the fit does without its features."""
    text = (
        "The features add nothing: on arms that were held out, they do not predict clearly better than the "
        f"pooled model. So this is the {'pooled fit' if by == 'all' else 'fit by arm'}, and newcomers get "
        "the pooled model."
    )
    return Note(Code.FEATURES_NOT_USED, text)


def without_max_uses_note() -> str:
    """Warn that the fit's bound ignores the limit on uses."""
    remedy = f"For one that has it, run check with a {option('horizon')}."
    return Note(Code.BOUND_IS_LOOSE, f"This long-run bound leaves out max_uses. {remedy}")


def guessed_rewards_note() -> str:
    """Warn that the rewards of resting were taken from those of acting."""
    text = (
        "The log cannot show what resting earns in each state, so that was taken to be what acting earns "
        f"there. If it is not, give {option('rewards')}."
    )
    return Note(Code.ACTION_NEVER_SEEN, text)


def unused_notes(log: Log) -> list[str]:
    """Return a warning for each cause of rows that were not used."""
    values: dict[str, Any] = {"every": None, "absorbing": None, "hidden": True, "blank_action": "rest"}
    options = {name: option(name, value) for name, value in values.items()}
    notes: list[str] = []
    for cause, count in log.moves.unused.items():
        is_many = count >= _MANY_ROWS * len(log.rows.state) and cause not in _HARMLESS
        text = _UNUSED[cause].format(rows=counted(count, "row"), **options)
        if (
            cause is Cause.MISSING_STATE
            and is_many
            and ((log.rows.action == 0) == (log.rows.state < 0)).all()
        ):
            text += f" If states are seen only when an arm is acted on, give {options['hidden']}."
        notes.append(Note(Code.ROWS_LEFT_OUT if is_many else Code.FEW_ROWS_LEFT_OUT, text))
    return notes


def step_notes(log: Log) -> list[str]:
    """Return a warning if the step was chosen for uneven times, and one if rows are several steps apart."""
    notes: list[str] = []
    is_step_given = log.options.every is not None
    if log.is_rounded and not is_step_given:
        text = (
            f"The rows are unevenly spaced. A step was taken to be {log.step}, and times were "
            f"rounded to that. To choose another, give {option('every')}."
        )
        notes.append(Note(Code.TIMES_INTERPRETED, text))
    if log.options.hidden:
        if not (notes or is_step_given or (log.rows.action == 0).any() or str(log.step) == "1"):
            text = (
                f"The log has no row at rest, and a step was taken to be {log.step}. To choose another, "
                f"give {option('every')}."
            )
            notes.append(Note(Code.TIMES_INTERPRETED, text))
        return notes
    skips_a_step = np.array([NO_ROW in path for path in log.moves.paths], bool)
    if count := count_true(skips_a_step[log.moves.path]):
        code = Code.SEVERAL_STEPS_APART if count >= _MANY_ROWS * log.n_pairs else Code.TIMES_INTERPRETED
        text = (
            f"A step is {log.step}. The fit also uses {counted(count, 'pair')} of rows that were not "
            "one step apart, and assumes that an arm rests in a step for which it has no row. If an action "
            f"goes on until the arm's next row, give {option('carry_action', True)}."
        )
        notes.append(Note(code, text))
    return notes


def unknown_rewards_note(states: list[str]) -> str:
    """Warn of the `states` that no row gives a reward for."""
    text = (
        f"No row has a reward for {first_few([*map(repr, states)])}, so each was taken to be as bad as any "
        f"state. If it is not, give {option('rewards')}."
    )
    return Note(Code.ACTION_NEVER_SEEN, text)


def same_gap_note(log: Log) -> list[str]:
    """Return a warning if nearly all readings are equally far apart, in a log of hidden states."""
    lengths = np.array([len(path) for path in log.moves.paths], np.int64)[log.moves.path]
    pairs = np.bincount(lengths, minlength=2)
    pairs[1] = count_true(log.moves.next_state >= 0)
    if pairs.max() < 0.99 * pairs.sum():
        return []
    text = (
        "The log cannot tell the resting rows apart, nor them from the effect of an action, because the gap "
        f"between two actions is always the same: {counted(int(pairs.argmax()), 'step')}. It shows "
        "only where arms are after that long, so do not trust this model for other gaps. "
        "Vary the gaps, and fit again."
    )
    return [Note(Code.NOT_IDENTIFIED, text)]


def wide_rows_note(resting_error: float) -> list[str]:
    """Return a warning if resting rows that are known only through EM have a large standard error."""
    if resting_error < _WIDE:
        return []
    text = (
        "The log cannot tell the resting rows apart: very different ones fit it about as well, with standard "
        f"errors of up to {resting_error:.2f}. It needs more readings that are only a few steps apart."
    )
    return [Note(Code.NOT_IDENTIFIED, text)]


def model_notes(log: Log, seen: Floats, forbidden: Flags, guessed: Flags) -> list[str]:
    """Warn of the rows [S, A] of P that are absorbing, `forbidden`, `guessed` or seldom `seen`."""

    def named(rows: Flags) -> str:
        return first_few(
            [f"{log.states[state]!r} under {log.actions[action]!r}" for state, action in np.argwhere(rows)]
        )

    notes: list[str] = []
    if log.absorbing.any():
        states = first_few([repr(log.states[at]) for at in np.flatnonzero(log.absorbing)])
        text = (
            f"Absorbing, which means never left: {states}. Arms end up there in the long run, so judge "
            f"policies over a horizon, with {option('horizon')} or {option('discount')}."
        )
        notes.append(Note(Code.ABSORBING_STATE, text))
    unseen = forbidden.copy()
    unseen[-1] &= log.options.leaving_reward is None  # nobody can act on an arm that has left
    if unseen.any():
        text = (
            f"Never seen, and so not known: {named(unseen)}. Each is forbidden, so budget may be "
            "left unspent."
        )
        notes.append(Note(Code.ACTION_NEVER_SEEN, text))
    if guessed.any():
        text = f"Never seen, and so guessed from the rest of the log: {named(guessed)}."
        if guessed.all(1).any():
            text += f" If a state is never left, name it in {option('absorbing')}."
        notes.append(Note(Code.ACTION_NEVER_SEEN, text))
    if (thin := (seen < _THIN) & ~forbidden & ~guessed & ~log.absorbing[:, None]).any():
        notes.append(
            Note(
                Code.FEW_TRANSITIONS,
                f"Uncertain, since each has fewer than {_THIN} transitions: {named(thin)}.",
            )
        )
    return notes


def own_budgets_note(log: Log) -> list[str]:
    """Return a warning if arms of one type each pay from only some of the budgets, as from their region's."""
    rows = log.rows
    if len(rows.cost) < 2 or rows.arm is None:
        return []
    acted = np.flatnonzero((rows.action > 0) & ~np.isnan(rows.cost).all(0))
    choice = rows.action[acted] + (0 if rows.kind is None else len(log.actions) * rows.kind[acted])
    of_arm = rows.arm[acted].astype(np.int64) * len(log.actions) + rows.action[acted]
    for pays in (rows.cost[:, acted] > 0).astype(float):
        among_arms, within_arms = (np.square(deviations(pays, key)).sum() for key in (choice, of_arm))
        if among_arms > _MANY_ROWS**2 * len(acted) and within_arms <= _MANY_ROWS * among_arms:
            text = (
                "Some arms never pay from a budget that others pay from, as when each region has its own. "
                "The fit averages the costs over the arms, so a list can overspend one of the budgets. Fit "
                f"without the cost columns ({option('ignore')}), and give act each region's limit with "
                f"{option('caps')}. Or make the region the type, with {option('by', 'type')}."
            )
            return [Note(Code.COSTS_AVERAGED, text)]
    return []

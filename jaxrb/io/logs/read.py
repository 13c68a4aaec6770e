"""Read a log from a file or a data frame, and turn it into numbered rows and transitions."""

import re
from collections.abc import Callable, Collection
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats, Ints, count_true
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.labels import label_numbers, number_of
from jaxrb.base.text import first_few, loose_text
from jaxrb.io.columns import Column, Columns, read_columns
from jaxrb.io.frames import frame_sheet
from jaxrb.io.logs import follow_up, labels, transitions
from jaxrb.io.logs.follow_up import Leaving
from jaxrb.io.logs.grid import Spacing, Step, read_every
from jaxrb.io.logs.options import LogOptions, listed_headings, listed_labels
from jaxrb.io.logs.others import OtherColumns, Variable
from jaxrb.io.logs.timeline import Timeline, find_timeline
from jaxrb.io.logs.transitions import Cause, Moves, Rows
from jaxrb.io.table import Table, find_table, read_renaming
from jaxrb.io.text_files import read_bytes
from jaxrb.io.transitions_file import cost_columns
from jaxrb.model.evidence import LEFT, scale_of
from jaxrb.model.features import Feature

_MOST_BYTES = 2**30
_NAMES = ("arm", "time", "state", "action", "next_state", "reward", "type", "cost")


class Log(NamedTuple):
    """Holds a log as numbers.

    Attributes:
        states, actions, arms, types: the labels. The last two are None if the log does not name them.
        edges: [S + 1] if the states are bins.
        absorbing: [S] the states that are never left.
        rows: in order of arm and time if the log has both, and without those that repeat another.
        steps: [rows] how many steps later the arm's next row is, or −1 if it has none or there are no times.
        moves: their transitions.
        latest: [rows] each arm's last known state on one of its rows, and −1 on the others.
        n_pairs: the pairs of an arm's successive rows, or the rows if each is a whole transition.
        step: the length of a step, if the log has times, and `is_rounded` if they were rounded to it.
        leaving: which arms left, if the log can show that.
        are_steps_uneven: whether each row is one whole step, though the times between them are unequal.
        variables: the other columns by heading, or for each that has neither numbers nor labels the reason.
        features: those that are traits of the arms.
        named: the headings of those that are to be adjusted for.
        options: how the log was read.
    """

    states: tuple[str, ...]
    actions: tuple[str, ...]
    arms: list[str] | None
    types: list[str] | None
    edges: Floats | None
    absorbing: Flags
    rows: Rows
    steps: Ints
    moves: Moves
    latest: Ints
    n_pairs: int
    step: Step | None
    is_rounded: bool
    leaving: Leaving | None
    are_steps_uneven: bool
    variables: dict[str, Variable | str]
    features: list[Feature]
    named: list[str]
    options: LogOptions
    notes: list[str]


def read_log(source: Any, options: LogOptions) -> Log:
    """Read a log from a path, a mapping of columns or a data frame."""
    renamed = read_renaming(options.columns)
    if unknown := [name for name in renamed if name not in _NAMES and not name.startswith("cost_")]:
        raise InputError(f"columns names {unknown[0]!r}, which is none of {', '.join(_NAMES)}")
    if isinstance(source, str | PathLike):
        table = find_table(
            read_bytes(Path(source), _MOST_BYTES), ("state", "action"), options.encoding, renamed
        )
    else:
        sheet = frame_sheet(source)
        table = Table(sheet, next(sheet.top()), renamed)
    table = table._replace(ignored=listed_headings(table, "ignore", options.ignore))
    wanted = _wanted(table, options.unread)
    others = OtherColumns(table, wanted, options)
    found, n_undated = _with_times(read_columns(table, wanted, [*others.places.values()]))
    cost, cost_notes = _costs(table, found)
    log = _numbered(found, cost, options, {Cause.NO_TIME: n_undated}, others)
    return log._replace(notes=[*table.notes, *cost_notes, *log.notes])


def _wanted(table: Table, unread: Collection[str]) -> list[str]:
    needed = [
        "state",
        "action",
        *(["next_state"] if table.places("next_state") else ["arm", "time"]),
        *table.renamed,
    ]
    if missing := [name for name in needed if not table.places(name)]:
        raise InputError(
            f"the log has no column {table.renamed.get(missing[0], missing[0])!r}. It needs arm, time, "
            "state and action, or else state, action and next_state. If it has another name, "
            f"give {option('columns', missing[0] + '=NAME')}"
        )
    return [name for name in _NAMES[:-1] if table.places(name) and name not in unread] + cost_columns(table)


def _with_times(found: Columns) -> tuple[Columns, int]:
    """Leave out the rows that have no time, such as a line of totals, if the log needs times. Count them."""
    if "next_state" in found.by_name and "time" not in found.by_name:
        return found, 0
    time = found.by_name["time"]
    has_time = np.array([text[:1].isdigit() or not labels.is_missing(text) for text in time.texts])
    if has_time.all():
        return found, 0
    if not has_time.any():
        raise InputError("the column 'time' is empty")
    dated = np.flatnonzero(has_time[time.codes])
    return found.only(dated), len(time.codes) - len(dated)


def _costs(table: Table, found: Columns) -> tuple[Floats, list[str]]:
    """Return the costs [B, rows], and a warning for each column whose heading alone made it seem one."""
    costs = []
    notes: list[str] = []
    for name in (name for name in found.by_name if name.startswith("cost")):
        title = table.header.cells[table.places(name)[0]]
        is_guessed = name not in table.renamed and not re.fullmatch(r"cost(_\S+)?", name)
        try:
            cost = _measurements(found, name)
            if (cost < 0).any():
                raise InputError(f"{found.place((cost < 0).argmax())}: a cost cannot be negative")
            if is_guessed and (cost > 0).all():
                raise InputError("it is never 0, and resting must be free")
        except InputError as reason:
            if not is_guessed:
                raise
            notes.append(Note(Code.NOT_READ, f"The column {title!r} was not read as a cost: {reason}."))
            continue
        if is_guessed:
            text = (
                f"The column {title!r} was read as a cost. If it is not one, name it in {option('ignore')}."
            )
            notes.append(Note(Code.INPUT_REPAIRED, text))
        costs.append(cost)
    return np.array(costs).reshape(-1, len(found.by_name["state"].codes)), notes


def _measurements(found: Columns, name: str) -> Floats:
    return labels.read_measurements(found.by_name[name], lambda row: f"{found.place(row)}, {name}")


def _require_options_apply(columns: Collection[str], options: LogOptions) -> None:
    given = [name for name in ("every", "hidden", "state_after", "carry_action") if getattr(options, name)]
    if "next_state" in columns and given:
        raise InputError(
            f"{given[0]} has no meaning for a log with the column next_state, where each row is one whole "
            "step"
        )
    if options.hidden and options.carry_action:
        raise InputError("with hidden every action shows the state, so carry_action has no step to fill")
    if options.hidden and options.state_after:
        raise InputError(
            "with hidden an action shows the state that it meets, so state_after cannot be given"
        )
    if options.leaving_reward is not None and (options.hidden or not {"arm", "time"} <= set(columns)):
        raise InputError("leaving_reward needs the columns arm and time, and states that are not hidden")


def _numbered(
    found: Columns, cost: Floats, options: LogOptions, unused: dict[Cause, int], others: OtherColumns
) -> Log:
    columns, place, _ = found
    _require_options_apply(columns, options)
    arms, arm_notes = (
        labels.read_arms(columns["arm"], columns.get("time"), place) if "arm" in columns else (None, [])
    )
    types, type_notes = labels.read_types(columns["type"], arms, place) if "type" in columns else (None, [])
    actions, action = labels.read_actions(
        columns["action"], cost, options.rest, options.blank_rests, options.hidden
    )
    if options.hidden:
        found, action, unused[Cause.STATE_AT_REST] = _seen_only_at_actions(found, action, options.blank_rests)
    states, state, next_state = _states(found, options)
    reward = _measurements(found, "reward") if "reward" in columns else None
    rows = Rows(
        arms and arms.codes,
        types and types.codes,
        state,
        action,
        reward,
        cost,
        np.arange(len(state), dtype=np.int32),
    )

    time_notes: list[str] = []
    if arms and "time" in columns:
        spacing = Spacing(read_every(options.every), skips_steps=options.hidden and not (action == 0).any())
        timeline, time_notes = find_timeline(arms.codes, columns["time"], options.order, spacing, place)
        facts = [state, action, *cost, *(column for column in (reward, next_state) if column is not None)]
        if timeline.repeats.size:
            facts += [
                found.others[at].codes for at in map(others.places.get, others.adjusted) if at in found.others
            ]
        _require_exact_repeats(timeline.repeats, facts, arms, place)
        unused[Cause.REPEATED] = timeline.repeats.shape[1]
        rows = rows.only(timeline.rows)._replace(time=timeline.time)
    else:
        timeline = Timeline(
            np.arange(len(state)), np.full(len(state), -1), np.zeros((2, 0), int), None, False
        )
    if options.blank_rests:
        _let_blanks_rest(rows, (timeline.steps < 0) & (next_state is None))

    steps = timeline.steps
    are_steps_uneven = False
    if next_state is None:
        n_pairs = count_true(steps >= 0)
        first, second = transitions.successive_readings(rows.state, steps)
        absorbing = _absorbing(states, rows.state[first], rows.state[second], options)
        if (steps == 0).any():
            rows, steps = transitions.one_row_a_step(rows, steps, absorbing)
            unused[Cause.SAME_STEP] = len(timeline.rows) - len(steps)
        now = rows.state
    else:
        next_state = next_state[timeline.rows]
        n_pairs = len(next_state)
        is_read = (rows.state >= 0) & (next_state >= 0)
        absorbing = _absorbing(states, rows.state[is_read], next_state[is_read], options)
        are_steps_uneven = follow_up.are_uneven_steps(rows, next_state, steps)
        now = np.where(next_state >= 0, next_state, rows.state)
    n_missing = count_true(rows.state < 0)
    if options.state_after and rows.time is not None:
        rows, steps = follow_up.with_states_first(rows, steps, options.carry_action)
        now = rows.state

    leaving = None
    if rows.time is not None and not options.hidden:
        leaving = follow_up.find_leaving(rows, steps, np.append(absorbing, False)[now], timeline.is_rounded)
    if leaving and options.leaving_reward is not None:
        states, absorbing = _with_state_of_leaving(states, absorbing)
        if next_state is None:
            rows, steps = follow_up.with_leaving(rows, steps, leaving.last_rows, len(absorbing) - 1)
            n_pairs += len(steps) - len(now)
            now = rows.state
        else:
            next_state[leaving.last_rows] = len(absorbing) - 1

    if next_state is None:
        moves = transitions.moves_in_time(rows, steps, absorbing, options.hidden, options.carry_action)
    else:
        moves = transitions.moves_in_rows(rows, next_state, absorbing)
    unused |= moves.unused
    if options.state_after:  # the rows that were added lack a state too
        unused[Cause.MISSING_STATE] = n_missing
    variables, features = others.read(found, arms, rows.source)
    return Log(
        states=states.labels,
        actions=actions,
        arms=arms and arms.texts,
        types=types and types.texts,
        edges=states.edges,
        absorbing=absorbing,
        rows=rows,
        steps=steps,
        moves=moves._replace(unused={cause: unused[cause] for cause in Cause if unused.get(cause)}),
        latest=_latest(now, steps),
        n_pairs=n_pairs,
        step=timeline.step if next_state is None else None,
        is_rounded=timeline.is_rounded and next_state is None,
        leaving=leaving,
        are_steps_uneven=are_steps_uneven,
        variables=variables,
        features=features,
        named=[
            *dict.fromkeys(
                others.adjusted + (others.features if options.adjusts and not options.hidden else [])
            )
        ],
        options=options,
        notes=[*arm_notes, *type_notes, *states.notes, *time_notes],
    )


def _with_state_of_leaving(states: labels.States, absorbing: Flags) -> tuple[labels.States, Flags]:
    """Add a last state, for the arms that have left."""
    taken = set(map(loose_text, states.labels))
    label = next((label for label in LEFT if label not in taken), None)
    if label is None:
        raise InputError(f"the log has a state {LEFT[-1]!r} already, so leaving_reward cannot add one")
    return states._replace(labels=(*states.labels, label)), np.append(absorbing, True)


def _states(found: Columns, options: LogOptions) -> tuple[labels.States, Ints, Ints | None]:
    """Return the states, and each row's state and next state [rows].

    Most logs have no column of the latter.
    """
    both = found.by_name["state"]
    n_rows = len(both.codes)
    after = found.by_name.get("next_state")
    if after is not None:
        both = Column(both.texts + after.texts, np.append(both.codes, after.codes + len(both.texts)))

    def place(row: int) -> str:
        return f"{found.place(row % n_rows)}, {'state' if row < n_rows else 'next_state'}"

    states = labels.read_states(both, options.bin_numbers, options.named_states, place)
    return states, states.codes[:n_rows], None if after is None else states.codes[n_rows:]


def _seen_only_at_actions(found: Columns, action: Ints, blank_rests: bool) -> tuple[Columns, Ints, int]:
    """Clear the state of each row at rest, which may only repeat the last one seen. Count those that had one.

    Also return the actions [rows], in which a row with neither a state nor an action rests.
    """
    texts, codes = found.by_name["state"]
    has_state = ~np.array([*map(labels.is_missing, texts)])[codes]
    action = np.where((action < 0) & (~has_state | blank_rests), 0, action).astype(np.int8)
    seen = np.flatnonzero(action != 0)
    kept = Column(texts, codes).only(seen)
    codes = np.full(len(codes), len(kept.texts), np.int32)
    codes[seen] = kept.codes
    by_name = found.by_name | {"state": Column([*kept.texts, ""], codes)}
    return found._replace(by_name=by_name), action, count_true(has_state & (action == 0))


def _require_exact_repeats(
    repeats: Ints, facts: list[np.ndarray], arms: Column, place: Callable[[Any], str]
) -> None:
    for fact in facts:
        one, other = fact[repeats]
        if (wrong := np.flatnonzero((one != other) & ~(np.isnan(one) & np.isnan(other)))).size:
            first, second = repeats[:, wrong[0]]
            arm = arms.texts[arms.codes[first]]
            raise InputError(
                f"{place(first)} and {place(second)} differ, but are for the same arm, {arm!r}, and time"
            )


def _let_blanks_rest(rows: Rows, is_last: Flags) -> None:
    """Write rest for each missing action. If no arm's last row has an action, those are yet to be chosen."""
    is_blank = rows.action < 0
    if is_blank[is_last].all():
        is_blank &= ~is_last
    rows.action[is_blank] = 0
    rows.cost[:, is_blank] = np.nan_to_num(rows.cost[:, is_blank])


def _absorbing(states: labels.States, state: Ints, next_state: Ints, options: LogOptions) -> Flags:
    """Return the states [S] that are never left: those that the user names, and those that the log shows."""
    is_scale = scale_of(states.labels, states.edges) is not None
    absorbing = transitions.never_left(state, next_state, len(states.labels), is_scale)
    known = label_numbers(states.labels, or_numbers=False)
    for label in listed_labels("absorbing", options.absorbing, lambda text: number_of(known, text) >= 0):
        if number_of(known, label) < 0:
            raise InputError(f"absorbing names {label!r}, but the log has {first_few(states.labels, 12)}")
        absorbing[number_of(known, label)] = True
    return absorbing


def _latest(state: Ints, steps: Ints) -> Ints:
    """Keep of `state` [rows] only each arm's last reading. An arm's last row has −1 `steps`."""
    read = np.flatnonzero(state >= 0)
    ends = np.flatnonzero(steps < 0)
    last = read[np.searchsorted(read, ends, "right") - 1]
    latest = np.full(len(state), -1, np.int32)
    latest[last] = state[last]
    return latest

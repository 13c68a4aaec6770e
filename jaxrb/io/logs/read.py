"""Read a log from a file or a data frame, and turn it into numbered rows and transitions."""

import re
from collections.abc import Callable, Collection, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arguments import option
from jaxrb.base.arrays import Flags, Floats, Ints, count_true
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError
from jaxrb.base.labels import label_numbers, number_of, split_labels
from jaxrb.base.text import first_few
from jaxrb.io.columns import Column, Columns, read_columns
from jaxrb.io.frames import frame_columns, frame_table
from jaxrb.io.logs import labels, transitions
from jaxrb.io.logs.grid import Spacing, Step
from jaxrb.io.logs.timeline import Timeline, find_timeline
from jaxrb.io.logs.times import Order
from jaxrb.io.logs.transitions import Cause, Moves, Rows
from jaxrb.io.table import Table, find_table, heading, read_renaming
from jaxrb.io.text_files import read_bytes
from jaxrb.io.transitions_file import cost_columns
from jaxrb.model.evidence import scale_of

_MOST_BYTES = 2**30
_NAMES = ("arm", "time", "state", "action", "next_state", "reward", "type", "cost")


class LogOptions(NamedTuple):
    """Says how to read a log. Most are the options of `fit` with these names.

    Attributes:
        hidden: whether states are recorded only where an arm was acted on.
        unread: our names for the columns that this fit has no use for.
        named_states: the labels that the user has written out, which are states whatever they look like.
    """

    columns: object = None
    encoding: str | None = None
    rest: str | None = None
    order: Order | None = None
    every: Step | None = None
    absorbing: Iterable[Any] | str | None = None
    bins: Floats | None = None
    blank_rests: bool = False
    ignore: Iterable[str] | str | None = None
    hidden: bool = False
    unread: Collection[str] = ()
    named_states: Collection[str] = ()


class Log(NamedTuple):
    """Holds a log as numbers.

    Attributes:
        states, actions, arms, types: the labels. The last two are None if the log does not name them.
        edges: [S + 1] if the states are bins.
        absorbing: [S] the states that are never left.
        rows: in order of arm and time if the log has both, and without those that repeat another.
        moves: their transitions.
        latest: [rows] each arm's last known state on one of its rows, and −1 on the others.
        n_pairs: the pairs of an arm's successive rows, or the rows if each is a whole transition.
        step: the length of a step, if the log has times, and `is_rounded` if they were rounded to it.
    """

    states: tuple[str, ...]
    actions: tuple[str, ...]
    arms: list[str] | None
    types: list[str] | None
    edges: Floats | None
    absorbing: Flags
    rows: Rows
    moves: Moves
    latest: Ints
    n_pairs: int
    step: Step | None
    is_rounded: bool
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
        table = frame_table(source, renamed)
    table = table._replace(ignored=_ignored(table, options.ignore))
    read = read_columns if table.sheet.frame is None else frame_columns
    found, n_undated = _with_times(read(table, _wanted(table, options.unread)))
    cost, cost_notes = _costs(table, found)
    log = _numbered(found, cost, options, {Cause.NO_TIME: n_undated})
    return log._replace(notes=[*table.notes, *cost_notes, *log.notes])


def _ignored(table: Table, ignore: Iterable[str] | str | None) -> list[str]:
    headings = set(map(heading, table.header.cells))
    names = _listed("ignore", ignore, lambda name: heading(name) in headings)
    if unknown := [name for name in names if heading(name) not in headings]:
        raise InputError(
            f"ignore names {unknown[0]!r}, but the columns are {first_few(table.header.cells, 12)}"
        )
    return names


def _listed(option: str, given: object, is_known: Callable[[str], bool]) -> list[str]:
    """Read an option that is a list of labels, or one label, or text with commas between them."""
    if isinstance(given, str):
        return split_labels(given, is_known)
    if isinstance(given, Iterable):
        return [*map(str, given)]
    if not isinstance(given, int | np.integer | None):
        raise InputError(f"{option} must be a list of labels, not {given!r:.60}")
    return [] if given is None else [str(given)]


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
    by_name = {name: column.only(dated) for name, column in found.by_name.items()}
    return Columns(by_name, lambda row: found.place(dated[row])), len(time.codes) - len(dated)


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


def _numbered(found: Columns, cost: Floats, options: LogOptions, unused: dict[Cause, int]) -> Log:
    columns, place = found
    if "next_state" in columns and (options.every or options.hidden):
        raise InputError(
            f"{'every' if options.every else 'hidden'} has no meaning for a log with the column next_state, "
            "where each row is one whole step"
        )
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
    rows = Rows(arms and arms.codes, types and types.codes, state, action, reward, cost)

    time_notes: list[str] = []
    if arms and "time" in columns:
        spacing = Spacing(options.every, skips_steps=options.hidden and not (action == 0).any())
        timeline, time_notes = find_timeline(arms.codes, columns["time"], options.order, spacing, place)
        facts = [state, action, *cost, *(column for column in (reward, next_state) if column is not None)]
        _require_exact_repeats(timeline.repeats, facts, arms, place)
        unused[Cause.REPEATED] = timeline.repeats.shape[1]
        rows = rows.only(timeline.rows)
    else:
        timeline = Timeline(
            np.arange(len(state)), np.full(len(state), -1), np.zeros((2, 0), int), None, False
        )
    if options.blank_rests:
        _let_blanks_rest(rows, (timeline.steps < 0) & (next_state is None))

    steps = timeline.steps
    if next_state is None:
        n_pairs = count_true(steps >= 0)
        first, second = transitions.successive_readings(rows.state, steps)
        absorbing = _absorbing(states, rows.state[first], rows.state[second], options)
        if (steps == 0).any():
            rows, steps = transitions.one_row_a_step(rows, steps, absorbing)
            unused[Cause.SAME_STEP] = len(timeline.rows) - len(steps)
        moves = transitions.moves_in_time(rows, steps, absorbing, options.hidden)
        now = rows.state
    else:
        next_state = next_state[timeline.rows]
        n_pairs = len(next_state)
        is_read = (rows.state >= 0) & (next_state >= 0)
        absorbing = _absorbing(states, rows.state[is_read], next_state[is_read], options)
        moves = transitions.moves_in_rows(rows, next_state, absorbing)
        now = np.where(next_state >= 0, next_state, rows.state)
    unused |= moves.unused
    return Log(
        states=states.labels,
        actions=actions,
        arms=arms and arms.texts,
        types=types and types.texts,
        edges=states.edges,
        absorbing=absorbing,
        rows=rows,
        moves=moves._replace(unused={cause: unused[cause] for cause in Cause if unused.get(cause)}),
        latest=_latest(now, steps),
        n_pairs=n_pairs,
        step=timeline.step if next_state is None else None,
        is_rounded=timeline.is_rounded and next_state is None,
        notes=[*arm_notes, *type_notes, *states.notes, *time_notes],
    )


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

    states = labels.read_states(both, options.bins, options.named_states, place)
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
    for label in _listed("absorbing", options.absorbing, lambda text: number_of(known, text) >= 0):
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

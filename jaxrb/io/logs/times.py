"""Read a log's times, as numbers or as dates in the usual spellings, onto scales where steps are equal."""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.errors import InputError
from jaxrb.base.text import single_spaced, to_half_width
from jaxrb.io.numbers import read_numbers

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_THREE_NUMBERS = re.compile(r"(?:[A-Za-z]+,? )?(\d{1,2})[/.\- ]+(\d{1,2})[/.\- ]+(\d{4}|\d{1,2})(?!\d)(.*)")
_AROUND_A_MONTH = re.compile(rf"(\d\d)[/\- ]?({_MONTH})[/\- ]?(\d\d)(?![\d:])(.*)", re.I)
_MONTH_AND_NUMBER = re.compile(rf"({_MONTH})[/\-' ’]*(\d\d)|(\d\d)[/\- ]?({_MONTH})", re.I)
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?")
_COMPACT_WEEK = re.compile(r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])")
_YEAR = r"(?P<year>\d{4})"
_PERIOD = r"(?P<kind>w|wk|week|kw|q|m)[. ]*(?P<number>\d\d?)"
_PERIODS = re.compile(rf"{_YEAR}[\-/, ]*{_PERIOD}", re.I), re.compile(rf"{_PERIOD}[\-/, ]+{_YEAR}", re.I)
_RANGE = re.compile(
    r"(.*\d.*?)(?: - | to |\s?(?:[–—~]|\.\.)\s?|/(?=\d{4}-\d\d-)|(?<=[/.]\d{4})-(?=\d+[/.]))(.+)"
)
_NUMBERED = re.compile(r"([^\d+-]*|[^\d]*[^\d\s]-)([+-]?\d+(?:\.\d+)?)(\D*)")
_ZONE = re.compile(
    r"(?P<rest>.*\d:\d\d[^A-Z\[(]*?(?: ?[AP]M)?) ?"
    r"(?:(?:GMT|UTC) ?(?P<sign>[+−-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
    r"|\[?(?P<name>[A-Z][a-z]+(?:/[\w+-]+)+|(?![AP]M\b)[A-Z]{2,5})\]?)"
    r"(?: \(.*\))?(?P<year> \d{4})?"
)
# Hours ahead of UTC. A name with two meanings has the one in which it takes turns with another name.
_ZONES = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT",
    0: "UTC GMT WET",
    1: "CET MEZ BST WEST",
    2: "EET CEST MESZ",
    3: "EEST MSK",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS_AHEAD = {name: hours for hours, names in _ZONES.items() for name in names.split()}
# The scale of times such as "Week 3", and the length of their unit on it.
_UNITS = {"hour": ("second", 3600), "day": ("day", 1), "week": ("day", 7), "wk": ("day", 7), "w": ("day", 7)}
_UNITS |= {"month": ("month", 1), "year": ("month", 12)}


class Order(Enum):
    """Names a way to read the numbers in a date. The value is the option that asks for it."""

    DAY_FIRST = "dayfirst"
    MONTH_FIRST = "monthfirst"
    YEAR_FIRST = "yearfirst"
    NO_YEAR = "no year"  # Jan-25 as the 25th, which a log cannot be ordered by


# Each different time [n] as a number, by the unit: "" for plain numbers, or "second", "day" and "month".
Scales = dict[str, Floats]


class Reading(NamedTuple):
    """Holds the times as they are in one `order`."""

    order: Order
    scales: Scales


def read_times(texts: Sequence[str], order: Order | None, place: Callable[[int], str]) -> list[Reading]:
    """Return each way in which all the times can be read. `order` is the one that the user gave, if any."""
    plain = [single_spaced(to_half_width(text)) for text in texts]
    if scales := _as_numbers(texts, plain, place):
        return [Reading(Order.MONTH_FIRST, scales)]
    _require_known_zones(plain, place)
    readings = []
    failures = []
    for candidate in [order] if order else _possible_orders(plain):
        moments = [_moment(text, candidate) for text in plain]
        if None in moments:
            failures.append(moments.index(None))
        else:
            readings.append(Reading(candidate, _scales(moments)))  # type: ignore[arg-type]
    if not readings:
        raise _unreadable(texts, max(failures), place)
    return readings


def _as_numbers(texts: Sequence[str], plain: list[str], place: Callable[[int], str]) -> Scales | None:
    """Read times that count, such as 3, "Week 3" or 202503. Return None if they are not of that kind."""
    if all(map(_COMPACT.fullmatch, plain)):
        return None
    if all(map(_COMPACT_WEEK.fullmatch, plain)) and len({text[:4] for text in plain}) > 1:
        weeks = [_moment(f"{text[:4]}W{text[4:]}", Order.YEAR_FIRST) for text in plain]
        if None not in weeks:
            return _scales(weeks)  # type: ignore[arg-type]
    try:
        return {"": read_numbers(texts, str)}
    except InputError:
        if _is_number(plain[0]):  # the log began with numbers, so it is the odd one out that is wrong
            odd = next((at for at, text in enumerate(plain) if not _is_number(text)), 0)
            raise _unreadable(texts, odd, place) from None

    matches = [match for text in plain if (match := _NUMBERED.fullmatch(text))]
    words = {(match[1] + match[3]).strip(" _#.-").casefold() for match in matches}
    if len(matches) < len(plain) or len({word.removesuffix("s") for word in words}) > 1:
        return None
    word = words.pop().removesuffix("s")
    if re.fullmatch(_MONTH, word):
        return None
    unit, length = _UNITS.get(word, ("", 1))
    return {unit: length * np.array([float(match[2]) for match in matches])}


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d{1,5}([.,]\d*)?", text))


def _unreadable(texts: Sequence[str], at: int, place: Callable[[int], str]) -> InputError:
    return InputError(f"{place(at)}: {texts[at]!r:.60} is not a number or a date like the other times")


def _possible_orders(texts: list[str]) -> list[Order]:
    if any(map(_THREE_NUMBERS.fullmatch, texts)):
        return [Order.DAY_FIRST, Order.MONTH_FIRST, Order.YEAR_FIRST]
    if any(map(_AROUND_A_MONTH.fullmatch, texts)):
        return [Order.DAY_FIRST, Order.YEAR_FIRST]
    if any(map(_MONTH_AND_NUMBER.fullmatch, texts)):
        return [Order.MONTH_FIRST, Order.NO_YEAR]
    return [Order.MONTH_FIRST]


def _require_known_zones(texts: list[str], place: Callable[[int], str]) -> None:
    """Refuse a zone's name that we do not know, unless all the times have it and so it does not matter."""
    names = [match and match["name"] for match in map(_ZONE.fullmatch, texts)]
    if len(set(names)) > 1:
        for at, name in enumerate(names):
            if name and _zone_named(name) is None:
                raise InputError(f"{place(at)}: the time zone {name!r} is not known: write it as in +01:00")


def _zone_named(name: str) -> tzinfo | None:
    from dateutil import tz

    if name in _HOURS_AHEAD:
        return timezone(timedelta(hours=_HOURS_AHEAD[name]))
    return tz.gettz(name) if "/" in name else None


def _moment(text: str, order: Order) -> datetime | None:
    """Return the moment that the text names, or None. A range of dates stands for its last day."""
    try:
        if (match := _RANGE.fullmatch(text)) and (end := _end_of_range(match[1], match[2], order)):
            return end
        if not (match := _ZONE.fullmatch(text)):
            return _without_zone(text, order)
        # dateutil would invert GMT+0100, as POSIX does, and knows no zone's name but this machine's.
        moment = _without_zone(match["rest"].strip() + (match["year"] or ""), order)
        if moment is None or moment.tzinfo:
            return moment
        if match["name"]:
            return moment.replace(tzinfo=_zone_named(match["name"]))
        ahead = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return moment.replace(tzinfo=timezone(ahead if match["sign"] == "+" else -ahead))
    except (ValueError, OverflowError):
        return None


def _end_of_range(start: str, end: str, order: Order) -> datetime | None:
    if re.fullmatch(r"\d\d?,? \d{4}", end) and (month := re.match(_MONTH, start, re.I)):  # Jan 13 - 19, 2025
        end = f"{month[0]} {end}"
    return _moment(end, order)


def _without_zone(text: str, order: Order) -> datetime | None:
    from dateutil import parser  # most logs never need it

    if match := _PERIODS[0].fullmatch(text) or _PERIODS[1].fullmatch(text):
        year = int(match["year"])
        number = int(match["number"])
        if match["kind"] in "qQmM":
            return datetime(year, 3 * number - 2 if match["kind"] in "qQ" else number, 1)
        return datetime.fromisocalendar(year, number, 1)
    if _COMPACT.fullmatch(text):
        return datetime(int(text[:4]), int(text[4:6]), int(text[6:] or 1))
    text = _spelled_out(text, order)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        text = re.sub("[年月]", "-", text).replace("日", " ").strip("- ")
        # A text that leaves the year to the default is no date.
        one = parser.parse(text, default=datetime(2000, 1, 1))
        other = parser.parse(text, default=datetime(2004, 1, 1))
        return one if one == other else None


def _spelled_out(text: str, order: Order) -> str:
    """Write a date so that it has one reading.

    dateutil would try another in silence where one is impossible.
    """
    if match := _THREE_NUMBERS.fullmatch(text):
        places = {Order.DAY_FIRST: (3, 2, 1), Order.YEAR_FIRST: (1, 2, 3)}.get(order, (3, 1, 2))
        year, month, day = match.group(*places)
        return f"{date(_year(year), int(month), int(day))} {match[4].strip(' ,')}".strip()
    if match := _AROUND_A_MONTH.fullmatch(text):
        year, day = match.group(1, 3) if order is Order.YEAR_FIRST else match.group(3, 1)
        return f"{day} {match[2]} {_year(year)} {match[4]}"
    if match := _MONTH_AND_NUMBER.fullmatch(text):
        month = match[1] or match[4]
        number = match[2] or match[3]
        return f"{number} {month} 2000" if order is Order.NO_YEAR else f"1 {month} {_year(number)}"
    return text


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year


def _scales(moments: list[datetime]) -> Scales:
    """Count seconds by the world's clock, and days and months by the local one. Day 0 is a Monday."""
    seconds = [(moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() for moment in moments]
    of_day = np.array([(3600 * one.hour + 60 * one.minute + one.second) / 86400 for one in moments])
    lengths = [calendar.monthrange(one.year, one.month)[1] for one in moments]
    of_month = (of_day + [one.day - 1 for one in moments]) / lengths
    return {
        "day": of_day + [one.toordinal() - 1 for one in moments],
        "month": of_month + [12 * one.year + one.month - 1 for one in moments],
        "second": np.array(seconds),
    }

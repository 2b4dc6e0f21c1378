"""Single cells as dates and clock times, in microseconds since 1970 and since midnight."""

import datetime
import re
from functools import lru_cache

import numpy as np

from glskf_dist.io.tables.table import fold

MILLISECOND = 1000
SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NONE = np.iinfo(np.int64).min  # an unreadable time, or an absent offset; NumPy's NaT

# In English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters or more of a name stand for it.
MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
WEEKDAY_NAMES = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunes martes miércoles jueves viernes sábado domingo",
    "lunedì martedì mercoledì giovedì venerdì sabato domenica",
    "segunda terça quarta quinta sexta sábado domingo",
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
)
CLOCK_START = r"\d{1,2}(?::\d\d.*|[.hH]\d\d(?:\.\d\d.*|\s.*)?|\s?[AaPp]\.?[Mm]\b.*)"
SPLIT = rf"(?s)^(?P<date>\D*(?:\d.*?)?)(?:[Tt\s\x{{a0}}_,:]+(?P<clock>{CLOCK_START}))?$"  # as Arrow takes it
SPLIT_ONE = re.compile(SPLIT.replace(r"\x{a0}", ""))
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)(?:\2(\d\d?))?", re.ASCII)
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?)?", re.ASCII)
DAY_THEN_NAME = re.compile(r"(?P<day>\d\d?)\.?[- /]?(?P<name>[a-zäçéû]{3,10})\.?[-, /]*(?P<year>\d{4}|\d\d)", re.ASCII)
NAME_THEN_DAY = re.compile(r"(?P<name>[a-z]{3,9})\.?[- /](?P<day>\d\d?)[-, /]+(?P<year>\d{4})", re.ASCII)
CLOCK = re.compile(
    r"(\d\d?)(?:[:.h](\d\d?)(?:[:.](\d\d?)(?:[.,](\d+))?)?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.?m\.?)? ?([a-z]+)? ?(?:([+-])(\d\d?):?(\d\d)?)?",
    re.ASCII,
)
PERIOD = re.compile(
    r"(\d\d?(?:[:.h]?\d\d)?)h? ?([ap]\.?m\.?)? ?(?:[-\u2013]|to|bis) ?(\d\d?(?:[:.h]?\d\d)?)h? ?([ap]\.?m\.?)?"
)
# A date with a period of the day or a second time after it, as Arrow takes it. The first group is the start.
SPAN = r"^(.*?\d:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?) ?(?:-|\x{2013}|/|to) ?(\d.*:\d\d.*)$"
CLOCK_WORDS = {"midnight": "00:00", "noon": "12:00"}
# Hours from UTC. Abbreviations that several zones share, such as CST, IST and BST, are left out.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
ZONES |= {"edt": -4, "est": -5, "pdt": -7, "pst": -8}


@lru_cache(2**14)
def is_stamp(text: str) -> bool:
    """Numbers do not count, since only a column's name can tell that they are times."""
    if len(text) < 6 or text.replace(".", "", 1).isdecimal():
        return False
    date = SPLIT_ONE.findall(text)[0][0]
    return any(date_of(date, order) != NONE for order in ("dmy", "mdy"))


def is_clock(text: str) -> bool:
    """Digits and dots alone do not count, since they may as well be a number or a date."""
    is_marked = re.search(r":|\dh\d\d|\d ?[ap]\.?m|\d ?(uhr|utc|gmt|hrs)$|^(noon|midnight)$", text, re.IGNORECASE)
    return bool(is_marked) and clock_of(text)[0] != NONE


@lru_cache(2**14)
def clock_of(text: str) -> tuple[int, int]:
    """A time of day that stands alone, and its offset. A period such as 08:00-08:15 gives its start."""
    text = fold(text).removeprefix("1899-12-30 ").removeprefix("1899-12-31 ")
    text = re.sub(r"(?<=\d) ?(uhr|hrs)$", "", CLOCK_WORDS.get(text, text))
    if period := PERIOD.fullmatch(text):
        return _start_of_period(*period.groups("")), NONE
    text = re.sub(r"^([0-9]{2})-([0-9]{2})-([0-9]{2})$", r"\1:\2:\3", text)
    text = re.sub(r"^([0-9]{2})([0-9]{2})(?=$| ?(utc|gmt)$)", r"\1:\2", text)
    return clock_after_date(text) if text else (NONE, NONE)


def length_of(text: str) -> int:
    """The length of a period such as 07:00-19:00, or 0 for any other text."""
    if not (period := PERIOD.fullmatch(fold(text))):
        return 0
    start, start_half, end, end_half = period.groups("")
    first = _edge(start, start_half)
    last = _edge(end, end_half)
    cycle = DAY if (start_half and end_half) or (max(first, last) >= 13 * HOUR and not end_half) else DAY // 2
    return 0 if NONE in (first, last) else (last - first) % cycle or cycle


def _edge(digits: str, half: str) -> int:
    digits = re.sub(r"\D", "", digits)
    return clock_after_date((f"{digits}:00" if len(digits) < 3 else f"{digits[:-2]}:{digits[-2:]}") + half)[0]


def _start_of_period(start: str, start_half: str, end: str, end_half: str) -> int:
    """In 11:00-12:00PM, only the end says which half of the day it is in, and the start is the nearest before it."""
    first = _edge(start, start_half)
    last = _edge(end, end_half)
    if start_half or not end_half or NONE in (first, last):
        return first
    return (last - ((last - first) % (DAY // 2) or DAY // 2)) % DAY


@lru_cache(2**17)
def clock_after_date(text: str) -> tuple[int, int]:
    """The time of day and its offset. No text is midnight."""
    if not text:
        return 0, NONE
    if not (match := CLOCK.fullmatch(fold(text).removesuffix(" uhr"))):
        return NONE, NONE
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    fraction, half, zone, sign, hours, minutes = match.groups()[3:]
    if minute > 59 or second > 60 or (half and hour > 12) or int(hours or 0) > 14 or (zone and zone not in ZONES):
        return NONE, NONE
    hour = hour % 12 + 12 * (half == "p") if half else hour
    time = hour * HOUR + minute * MINUTE + second * SECOND + int((fraction or "")[:6].ljust(6, "0"))
    offset = ZONES[zone] * HOUR if zone else NONE
    if sign:
        offset = (int(hours) * HOUR + int(minutes or 0) * MINUTE) * (-1 if sign == "-" else 1)
    return (time if time <= DAY else NONE), offset


def numbers_of(date: str) -> tuple[str, ...]:
    """The three numbers of a date such as 04/01/2016, whose order is in doubt; or nothing, for any other text."""
    match = YEAR_LAST.fullmatch(WEEKDAY.sub("", fold(date)))
    return match.group(1, 3, 4) if match else ()


def readings_of(text: str) -> dict[str, int]:
    """The day that a date such as 04/01/2016 is in each order."""
    return {order: date_of(text, order) for order in ("dmy", "mdy")}


@lru_cache(2**16)
def date_of(text: str, order: str) -> int:
    text = WEEKDAY.sub("", fold(text))
    if match := YEAR_FIRST.fullmatch(text):
        return _moment(match[1], match[3], match[4] or "1")
    if match := YEAR_LAST.fullmatch(text):
        return _moment(*(match[(1, 3, 4)[(order or "dmy").index(part)]] for part in "ymd"))
    if match := COMPACT.fullmatch(text.removesuffix(".0")):
        *date, hour, minute, second = match.groups("0")
        day = _moment(*date)
        clock = clock_after_date(f"{hour}:{minute}:{second}")[0]
        return NONE if NONE in (day, clock) else day + clock
    if match := DAY_THEN_NAME.fullmatch(text) or NAME_THEN_DAY.fullmatch(text):
        return _moment(match["year"], match["name"], match["day"])
    return NONE


def date_of_parts(text: str) -> int:
    """From a year, a month and perhaps a day, with commas between."""
    year, month, day = (*fold(text).split(","), "1")[:3]
    return _moment(year, month, day)


def month_of(name: str) -> int:
    """The number of a month by its name or the first letters of that, or else 0."""
    months = [number for number, names in enumerate(MONTH_NAMES, 1) if f" {name}" in f" {names}"]
    return months[0] if len(months) == 1 and len(name) > 2 else 0


def weekday_of(name: str) -> int:
    """The number of a weekday from Monday, by its name or the first letters of that, or else 0."""
    days = (number for names in WEEKDAY_NAMES for number, day in enumerate(names.split(), 1) if day.startswith(name))
    return next(days, 0) if len(name) > 1 else 0


def _moment(year: str, month: str, day: str) -> int:
    try:
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        return since_1970(datetime.datetime(century + int(year), month_of(month) or int(month), int(day)))
    except (ValueError, OverflowError):
        return NONE


def since_1970(moment: datetime.datetime) -> int:
    return (moment - datetime.datetime(1970, 1, 1)) // datetime.timedelta(microseconds=1)


def spelled(time: int) -> str:
    return str(np.datetime64(int(time), "us").astype("M8[s]")).replace("T", " ").removesuffix(":00")

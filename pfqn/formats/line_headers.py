"""What the headers of a line's table mean, and how their units convert."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

from pfqn.errors import Fault, quote, suggestion
from pfqn.formats.sheet import Number, Row, Sheet
from pfqn.formats.units import Unit, counts_cycles, is_multiple, unit_of


def _by_word(spellings: Mapping[str, str]) -> dict[str, str]:
    return {word: key for key, words in spellings.items() for word in (key, *words.split())}


# The keys of a model file. Where one of them has a column, a plant's word for it is not read.
_MODEL_WORDS = _by_word(
    {
        "name": "station machine station_name",
        "rate": "service_rate",
        "mean": "mean_time service_time mean_service_time",
        "servers": "server",
        **dict.fromkeys(("capacity", "waiting_room", "scv", "arrival_rate"), ""),
        **dict.fromkeys(("blocking", "discipline"), ""),
    }
)
_PLANT_WORDS = _by_word(
    {
        "name": "machine_name operation op process step process_step workstation work_station"
        " work_center work_centre equipment resource stage maschine",
        "mean": "avg average avg_time average_time avg_service_time average_service_time",
        "cycle_time": "cycle cycletime ct c/t mean_cycle_time avg_cycle_time average_cycle_time"
        " machine_cycle_time processing_time process_time operation_time zykluszeit taktzeit",
        "deviation": "standard_deviation std_deviation std_dev stddev stdev st_dev std sd sigma"
        " cycle_time_sd cycle_time_std cycle_time_std_dev cycle_time_standard_deviation",
        "cv": "coefficient_of_variation cycle_time_cv",
        "scv": "squared_coefficient_of_variation cv2 cv^2 cv²",
        "distribution": "",
        "servers": "machines number_of_machines no_of_machines nr_of_machines num_machines"
        " #_of_machines #_machines #machines parallel_machines machine_count number_required"
        " number_of_servers",
        "buffer_before": "input_buffer upstream_buffer buffer_in buffer_upstream"
        " buffer_size_before buffer_capacity_before puffer_davor",
        "buffer_after": "output_buffer downstream_buffer buffer_out buffer_downstream"
        " buffer_size_after buffer_capacity_after puffer_danach",
        "mtbf": "mttf mean_time_between_failures mean_time_between_failure mean_time_to_failure",
        "mttr": "mean_time_to_repair mean_repair_time repair_time",
        "availability": "avail technical_availability verfügbarkeit",
        "yield": "first_pass_yield fpy",
    }
)
_WORDS = _PLANT_WORDS | _MODEL_WORDS
_WITH_UNIT = re.compile(
    rf"({'|'.join(map(re.escape, sorted(_WORDS, key=len, reverse=True)))})([_/].+|%)"
)
# Columns of one group say the same, each in its own way.
_GROUPS = dict.fromkeys(("buffer_before", "buffer_after"), "room")
_GROUPS |= dict.fromkeys(("cv", "deviation", "scv"), "variability")
_GROUPS |= dict.fromkeys(("mean", "cycle_time"), "mean")
_RIVALS = {
    "room": ("capacity", "waiting_room"),
    "variability": ("scv",),
    "mean": ("mean", "rate"),
}

TEXTS = ("name", "blocking", "discipline", "distribution")
COUNTS = ("capacity", "waiting_room", "buffer_before", "buffer_after", "servers")
SHARES = ("availability", "yield", "cv")
SERVICES = ("mean", "cycle_time", "rate")
_RATES = ("rate", "arrival_rate")
_TIMED = (*SERVICES, "arrival_rate", "deviation", "mtbf", "mttr")
_MOST_ROWS_ABOVE = 50
_WITH_TIME = re.compile(r"([0-9][0-9.,]{0,30})\s*([^\W\d]{1,12}\.?)")


class Column(NamedTuple):
    """`key` is what it gives, if it `is_known`. `unit` is the text in brackets, or that follows."""

    position: int
    title: str
    key: str
    unit: str
    is_known: bool
    is_model_word: bool

    @property
    def is_in_cycles(self) -> bool:
        return self.key == "mtbf" and counts_cycles(self.unit)


def _word(text: str) -> str:
    return re.sub(r"[\s_.,:-]+", "_", text.lower()).strip("_")


def column_of(position: int, title: str) -> Column:
    name, *brackets = re.split(r"[()\[\]]", title[:200])
    word, unit = _word(name), ""
    if word not in _WORDS and (known := _WITH_UNIT.fullmatch(word)):
        rest = known[2].replace("_", " ").strip()
        found = unit_of(rest)
        if (found and found.is_time) or rest in ("%", "in %"):
            word, unit = known[1], rest
    key = _WORDS.get(word, word)
    # As in "Mean time to repair (MTTR)", a bracket may only repeat the name.
    texts = [own.strip() for own in brackets if _WORDS.get(_word(own)) != key]
    unit = " ".join(filter(None, [unit, *texts]))
    return Column(position, title, key, unit, word in _WORDS, word in _MODEL_WORDS)


def rows_above_header(rows: Iterable[Row]) -> int | None:
    """The header is the first row that names a service time and something else."""
    for k, (_, cells) in enumerate(islice(rows, _MOST_ROWS_ABOVE)):
        keys = {own.key for own in map(column_of, range(1000), cells) if own.is_known}
        if keys.intersection(SERVICES) and len(keys) > 1:
            return k
    return None


def from_header(rows: Iterable[Row], above: int) -> Iterator[Row]:
    """The header, with so many rows `above` it, and those below. Units just above it go below."""
    rows = iter(rows)
    *titles, header = islice(rows, above + 1)
    yield header
    if titles and _has_units(header.cells, titles[-1].cells):
        yield titles[-1]
    yield from rows


def _has_units(titles: list[str], cells: list[str]) -> bool:
    pairs = zip(map(column_of, range(1000), titles), cells, strict=False)
    units = (unit_of(cell.strip("()[] ")) for own, cell in pairs if own.key in SERVICES)
    return any(unit and unit.seconds for unit in units)


def with_units_row(sheet: Sheet) -> Sheet:
    """Units that stand in a row of their own, under the header, are joined to it."""
    if len(sheet.rows) < 2:
        return sheet
    (line, titles), (_, cells), *body = sheet.rows
    columns = list(map(column_of, range(1000), titles))
    units = [cell.strip("()[] ") for cell in cells]
    if not _has_units(titles, cells):
        return sheet
    joined = [
        _titled(own, unit) if own.is_known and own.key not in TEXTS else own.title
        for own, unit in zip(columns, [*units, *[""] * len(columns)], strict=False)
    ]
    return sheet._replace(rows=[Row(line, joined), *body])


def with_units_in_cells(sheet: Sheet) -> Sheet:
    """A unit of time that stands beside the numbers of a column moves to its header.

    Every number must have it, unless the header already does. A column that is named as in a
    model file holds what a model file does, but for a unit in a workbook's number format.
    """
    (line, titles), *body = sheet.rows
    titles, rows = list(titles), [Row(number, list(cells)) for number, cells in body]
    for own in map(column_of, range(1000), titles):
        k = own.position
        if not (own.is_known and own.key in _TIMED) or own.key in _RATES:
            continue
        numbers = [cells for _, cells in rows if k < len(cells) and cells[k][:1].isdigit()]
        timed = [(cells, found) for cells in numbers if (found := _WITH_TIME.fullmatch(cells[k]))]
        if own.is_model_word and not all(isinstance(cells[k], Number) for cells, _ in timed):
            continue
        if not timed or not (own.unit or len(timed) == len(numbers)):
            continue
        text = own.unit or timed[0][1][2]
        if (seconds := _seconds(text)) and all(_seconds(found[2]) == seconds for _, found in timed):
            titles[k] = _titled(own, text)
            for cells, found in timed:
                cells[k] = type(cells[k])(found[1])
    return sheet._replace(rows=[Row(line, titles), *rows])


def _seconds(text: str) -> Fraction | None:
    unit = unit_of(text)
    return unit.seconds if unit and not unit.is_rate else None


def _titled(column: Column, unit: str) -> str:
    """With this unit, unless it only repeats the column's own."""
    repeats = unit == column.unit or (_seconds(unit) and _seconds(unit) == _seconds(column.unit))
    return column.title if repeats or not unit else f"{column.title} [{unit}]"


def columns_of(sheet: Sheet, faults: list[Fault]) -> tuple[dict[str, Column], list[str]]:
    """The columns that are read, by key, and the titles of the others."""
    line, titles = sheet.rows[0]
    columns = [column_of(k, title) for k, title in enumerate(titles[:1000]) if title]
    given = {own.key for own in columns if own.is_model_word}
    found: dict[str, Column] = {}
    groups: set[str] = set()
    unused = []
    for own in columns:
        where, group = sheet.place(line, own.position), _GROUPS.get(own.key, own.key)
        has_rival = bool(given.intersection(_RIVALS.get(group, [group])))
        yields = not own.is_model_word and group != "room"
        if not own.is_known:
            unused.append(own.title)
            faults += _near_misses(own, where)
        elif yields and (has_rival or (group == "name" and group in groups)):
            unused.append(own.title)
        elif group in groups or (group == "room" and has_rival):
            faults.append(Fault(where, f"two columns give the {group}.", "Remove one."))
        else:
            found[own.key] = own
            groups.add(group)
    return found, unused


def _near_misses(column: Column, where: str) -> list[Fault]:
    if "buffer" in column.key or "puffer" in column.key:
        fix = (
            "Call it `buffer after` or `buffer before` if it counts the waiting places on that side"
            " of the machine, or `capacity` if it counts the jobs in service too."
        )
        return [Fault(where, f"the column {quote(column.title)} is ambiguous.", fix)]
    for words, cutoff in ((_MODEL_WORDS, 0.75), (("cycle_time", "availability"), 0.8)):
        if get_close_matches(column.key, words, cutoff=cutoff):
            cause = f"there is no column {quote(column.title)}."
            return [Fault(where, cause, suggestion(column.key, words))]
    if get_close_matches(column.key, ("mtbf", "mttr"), cutoff=0.75):
        cause = f"there is no column {quote(column.title)}."
        return [Fault(where, cause, "Call it `MTBF` or `MTTR`, or give it a name unlike those.")]
    return []


def scales_of(
    sheet: Sheet, columns: Mapping[str, Column], used: set[str], faults: list[Fault]
) -> tuple[dict[str, Fraction], str | None]:
    """What brings each time and rate to the unit of the service times; and that unit."""

    def fault(key: str, cause: str, fix: str) -> None:
        label = f"column {quote(columns[key].title)}"
        faults.append(
            Fault(sheet.place(sheet.rows[0].line, columns[key].position, label), cause, fix)
        )

    units: dict[str, Unit | None] = {}
    for key in sorted(columns, key=lambda own: own not in SERVICES):
        column = columns[key]
        if objection := _objection(column):
            fault(key, *objection)
        elif key in _TIMED and key in used and not column.is_in_cycles:
            units[key] = unit_of(column.unit)
    if "deviation" in units and units["deviation"] is None and "rate" in units:
        cause = "beside a rate, it may be that of the rate or of the time."
        fault("deviation", cause, "Give it a unit of time, or give the CV of the time.")
    if "deviation" in units and units["deviation"] is None:
        del units["deviation"]  # it is in the unit of the mean
    if len({unit.counted if unit else "" for unit in units.values()}) > 1:
        key = next(key for key, unit in units.items() if unit and unit.counted)
        cause = "it counts something else than the other times and rates do."
        fault(key, cause, "Count the same in each, as in (jobs/h) and (min/job).")
        return {}, None
    first = next((units[key] for key in SERVICES if key in units), None)
    if len({unit and unit.name for unit in units.values()}) < 2:
        return {}, first.name if first else None
    lengths = {key: unit.seconds for key, unit in units.items() if unit and unit.seconds}
    for key in (key for key in units if key not in lengths):
        cause = "its unit is not known, and need not be that of the other times and rates."
        fault(key, cause, "Give each a unit, such as (min) or (1/h), or none.")
    base = (first and first.seconds) or Fraction(1)
    scales = {key: base / own if key in _RATES else own / base for key, own in lengths.items()}
    return scales, first.name if first else None


def _objection(column: Column) -> tuple[str, str] | None:
    """Why a column cannot have its unit, and the fix."""
    key, text, unit = column.key, column.unit, unit_of(column.unit)
    if key in COUNTS and unit and (unit.is_rate or unit.is_time):
        cause = f"this is a {'rate' if unit.is_rate else 'time'}, and `{key}` is a count."
        return cause, "Call it `rate` if it gives the speed of a server, or else remove the column."
    if key in COUNTS and is_multiple(text):
        return f"`{key}` counts single jobs.", "Write the whole number."
    if key in (*SHARES, "scv") and unit and (unit.is_time or unit.is_rate):
        return f"`{key}` is a pure number, with no unit of time.", "Give it so, or remove it."
    if key not in (*TEXTS, *SHARES) and "%" in text:
        return "percentages are not read.", "Write 0.5 for 50%."
    if key not in _TIMED or unit is None or column.is_in_cycles:
        return None
    if unit.is_time and unit.is_rate != (key in _RATES):
        fix = "Call it `mean` if it holds times, and `rate` or `arrival_rate` if it holds rates."
        if not column.is_model_word:
            fix = "Give the time in brackets, as in [s], [min] or [h]."
        return "its unit does not go with its name.", fix
    if not (unit.is_time or column.is_model_word):
        return f"the unit {quote(text)} is not known.", "Give one of ms, s, min, h and d."
    if not column.is_model_word and re.search(r"/\s*\d", unit.name):
        return "this is the time for several parts.", "Give the time for one."
    return None

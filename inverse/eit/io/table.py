"""Reads any table whose header names the electrodes A, B, M and N, and a resistance or its parts."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from .. import terrain
from ..survey import Survey, SurveyError, find_invalid_quadrupole
from .assemble import assemble_survey, inverse_k_of_layout, relative_errors
from .electrodes import ELECTRODES_HINT, ElectrodePositions, electrode_numbers
from .instrument import parse_position_columns, set_values
from .layout import Layout
from .readings import MAX_ELECTRODES, WRONG_UNIT_RATIO, Readings, inverse_k_on_surface
from .text import (
    DETECTION_LINES,
    UNITS,
    Row,
    check_last_row,
    is_missing,
    is_number,
    normalise_unit,
    parse_numbers,
    read_rows,
    table_from_line,
    unit_factor,
)

# The customary names of A, B, M and N. Those that are less likely to mean something else come first.
_ELECTRODE_NAMES = ("c1 c2 p1 p2", "c+ c- p+ p-", "i+ i- v+ v-", "tx1 tx2 rx1 rx2", "ca cb pm pn", "a b m n")
_FILLER = r"(?:elec(?:trode)?|el|pos(?:ition)?|pin|n[or]|id|idx|index|num(?:ber)?)?"
# For each column of values, the pattern of its name without punctuation, and its quantity.
_VALUE_COLUMNS = {
    "r": (r"r|rmn|rt|res|(transfer|measured)?resist(ance)?|[uv]/i|widerstand", "resistance"),
    "u": (
        r"([dδ]?[uv]p?|delta[uv]|volt(age|s)?|pot(ential)?(difference)?|spannung|tension)(mn|p1p2)?",
        "voltage",
    ),
    "i": (r"(in?|(injected)?curr(ent)?|strom|courant)(ab|c1c2)?", "current"),
    "rhoa": (r"(rho|ρ)[as]?|rhoapp|ra|app(arent)?(r|rho|res(ist(ivity)?)?)?|resistivity", "resistivity"),
    "k": (r"k|kfactor|geom(etric)?factor", "length"),
    "err": (r"(r|res|rel(ative)?)?err(or)?", "share"),
}
_SAME_SPACING_RATIO = 1.02  # the readings' geometric factors must imply one spacing to within this
_MAX_FOOTER_NUMBERS = 2  # A reading has at least three electrodes and a value.
_ALL_UNITS = {unit for units in UNITS.values() for unit in units}
_NUMBER_AND_UNIT = re.compile(r"^(.*\d)\s*(\D*)$")


class _Heading(NamedTuple):
    column: int
    name: str  # in lower case, without spaces or punctuation
    unit: str
    capital: bool  # whether it starts with a capital


def _split_heading(index: int, text: str) -> _Heading:
    """Split a heading such as `vmn_[mV]`, `U/mV`, `I_mA` or `R in Ohm` into its name and unit."""
    text = text.strip("#%/ ") if text[:1] in "#%/" else text.strip()
    name, unit = text.casefold(), ""
    if bracketed := re.fullmatch(r"(.+?)[(\[{](.*?)[)\]}]\W*", name):
        name, unit = bracketed.groups()
    elif not re.fullmatch(r"[uv] ?/ ?i", name):
        # A unit follows a slash, or else a space or an underscore if it is a known one.
        for mark in re.finditer(r"/| in |[_ ]|(?=%)", name):
            head, tail = name[: mark.start()], name[mark.end() :]
            is_electrode = tail in ("a", "m", "1") and re.fullmatch(rf"{_FILLER}|[xyzcp]|[rt]x|rho|ρ|r", head)
            if mark[0] == "/" or (normalise_unit(tail) in _ALL_UNITS and not is_electrode):
                name, unit = head, tail
                break
    if unit in ("x", "y", "z"):  # as in A(x)
        name, unit = name + unit, ""
    return _Heading(index, re.sub(r"[\s_.]|-(?=\w)", "", name), unit.strip(), text[:1].isupper())


def _electrode_columns(headings: list[_Heading]) -> dict[str, _Heading]:
    """Return the columns of the electrodes by the names a, b, m and n, or ax, ay and so on for coordinates.

    The result is empty unless there are three or four electrodes. B or N may be missing, and is then remote.
    """
    for names in _ELECTRODE_NAMES:
        columns: dict[str, _Heading] = {}
        # Where both are there, A is the electrode and a the spacing.
        for heading in sorted(headings, key=lambda heading: not heading.capital):
            for role, name in zip("abmn", names.split()):
                pattern = rf"{_FILLER}([xyz]?){re.escape(name)}([xyz]?){_FILLER}"
                if found := re.fullmatch(pattern, heading.name):
                    columns.setdefault(role + (found[1] or found[2]), heading)
        coordinates = {key: heading for key, heading in columns.items() if len(key) == 2}
        for chosen in (coordinates, {key: heading for key, heading in columns.items() if len(key) == 1}):
            roles = {key[0] for key in chosen}
            if len(roles) >= 3 and roles >= {"a", "m"}:
                return chosen
    return {}


def _split_header(row: Row) -> list[_Heading]:
    """Return the headings of a row. Where spaces separate them, a unit in brackets stays with its name."""
    cells = row.cells
    if cells == row.text.split():
        cells = re.findall(r"[^\s#]+(?: ?[(\[][^)\]]*[)\]])?", row.text)
    return [_split_heading(index, cell) for index, cell in enumerate(cells)]


def _header_line(content: bytes) -> int | None:
    """Return the number of the line that names the electrodes, or None."""
    follows_numbers = False
    for row in read_rows(content, DETECTION_LINES):
        # The unified format has such a line too, as a comment that follows the positions.
        if not (row.is_numeric or ("#" in row.text and follows_numbers)) and _electrode_columns(
            _split_header(row)
        ):
            return row.line_number
        follows_numbers |= row.is_numeric
    return None


def is_table(content: bytes) -> bool:
    return _header_line(content) is not None


def parse_table(content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None) -> Survey:
    header, headings, body = _read_table(content)
    places = _electrode_columns(headings)
    columns, notes = _parse_values([h for h in headings if h not in places.values()], header, body)

    numbers = parse_numbers(body, [heading.column for heading in places.values()])
    named_as_positions = len(next(iter(places))) == 2 or any(
        normalise_unit(heading.unit) in UNITS["length"] for heading in places.values()
    )
    if named_as_positions or np.any((numbers % 1 > 0) | (numbers < 0)):
        if not named_as_positions:
            notes.append("The columns of the electrodes were taken for their positions, in metres.")
        named = {key.ljust(2, "x"): (heading.column, heading.unit) for key, heading in places.items()}
        absent = {role + "x": (len(headings), "") for role in "bn" if role + "x" not in named}
        coordinates = parse_position_columns(header, body, named | absent)
        readings = Readings.from_coordinates(coordinates, np.zeros(len(body)), body)
        exact = electrodes is None and geometry in (None, "half-space") and "k" not in columns
    else:
        abmn = np.zeros((len(body), 4))
        roles = ["abmn".index(role) for role in places]
        abmn[:, roles] = _counted_from_one(numbers, list(places), electrodes, notes)
        readings = _numbered_readings(abmn, electrodes or _nominal_line(abmn, columns, header, notes), body)
        electrodes, exact = None, False
    readings.notes += notes
    set_values(readings, columns, exact)

    def convert(layout: Layout) -> None:
        """Convert apparent resistivities anew where the electrodes prove not to be on the ground."""
        if layout.geometry != "half-space":
            raise SurveyError(f"rhoa on a closed {layout.geometry} needs a column k; or give r, or u and i")
        if np.any(layout.electrodes[:, -1] < terrain.height(layout.surface, layout.electrodes[:, 0]) - 1e-9):
            resistances = columns["rhoa"] * inverse_k_of_layout(layout, readings.abmn)
            readings.values = np.where(np.isnan(readings.values), np.nan, resistances)

    needs_layout = "r" not in columns and electrodes is None
    return assemble_survey(readings, geometry, electrodes, convert=convert if needs_layout else None)


def _read_table(content: bytes) -> tuple[Row, list[_Heading], list[Row]]:
    """Return the header's row, its headings with their units wherever those stand, and the readings' rows."""
    header, body, separator = table_from_line(content, _header_line(content) or 1)
    body = _without_footer(body)
    headings = [_take_unit_from_cells(heading, body) for heading in _split_header(header)]
    if body and not any(map(is_number, body[0].cells)):  # a second line of the header, with the units
        units = [cell.strip("()[]") for cell in body.pop(0).cells]
        headings = [h._replace(unit=h.unit or "".join(units[h.column : h.column + 1])) for h in headings]
    if not body:
        raise header.error("no readings follow; the file is cut short")
    check_last_row(body, header)
    for row in body if separator == " " else ():
        if len(row.cells) != len(headings):
            raise row.error(
                f"{len(row.cells)} values under {len(headings)} headings; separate them with commas or tabs"
            )
    return header, headings, body


def _without_footer(body: list[Row]) -> list[Row]:
    """Drop closing remarks, such as "End of survey", unless the readings start with words too."""
    end = len(body)
    while end and body[end - 1].text[:1].isalpha() and not body[0].text[:1].isalpha():
        end -= 1
    has_readings = any(sum(map(is_number, row.cells)) > _MAX_FOOTER_NUMBERS for row in body[end:])
    return body if has_readings else body[:end]


def _take_unit_from_cells(heading: _Heading, body: list[Row]) -> _Heading:
    """Return the heading with any unit that follows all its numbers, and remove that unit from `body`."""
    column = heading.column
    rows = [row.cells for row in body if row.cells[column:] and not is_missing(row.cells[column])]
    units = {normalise_unit(_NUMBER_AND_UNIT.sub(r"\2", cells[column])) for cells in rows}
    if len(units) != 1 or not units <= _ALL_UNITS or normalise_unit(heading.unit) not in {"", *units}:
        return heading
    for cells in rows:
        cells[column] = _NUMBER_AND_UNIT.sub(r"\1", cells[column])
    return heading._replace(unit=units.pop())


def _numbered_readings(abmn: np.ndarray, electrodes: ElectrodePositions, body: list[Row]) -> Readings:
    """Return readings without values yet, for rows of the numbers or labels of the `electrodes`."""
    abmn = electrode_numbers(abmn[..., None], electrodes, body)
    # A pair that names one electrode twice is a failed reading, and is left out later.
    distinct = np.all(abmn[:, ::2] != abmn[:, 1::2], axis=1)
    if invalid := find_invalid_quadrupole(abmn[distinct], len(electrodes.points)):
        raise body[np.flatnonzero(distinct)[invalid[0]]].error(invalid[1])
    return Readings(electrodes, np.nan_to_num(abmn).astype(int), np.zeros(len(body)), body)


def _parse_values(
    headings: list[_Heading], header: Row, body: list[Row]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the columns r or rhoa or both, and any k and relative err, in SI units; and notes on them."""
    columns, units, notes = {}, {}, []
    # Where two columns may be one quantity, Vmn goes before the supply's V, and I before a row number i.
    for heading in sorted(
        headings, key=lambda h: (h.name[-2:] not in ("mn", "ab"), not h.unit, not h.capital)
    ):
        key = next(
            (key for key, (names, _) in _VALUE_COLUMNS.items() if re.fullmatch(names, heading.name)), ""
        )
        unit, quantity = normalise_unit(heading.unit), _VALUE_COLUMNS[key][1] if key else ""
        # Programs use "res" and "rho" for either quantity, and then the unit decides.
        if key in ("r", "rhoa") and unit not in UNITS[quantity]:
            key = "r" if unit in UNITS["resistance"] else "rhoa" if unit in UNITS["resistivity"] else key
            quantity = _VALUE_COLUMNS[key][1]
        elif key == "err" and unit in UNITS["resistance"]:
            key, quantity = "ohms", "resistance"
        if key and key not in columns:
            values = parse_numbers(body, [heading.column])[:, 0] * unit_factor(heading.unit, quantity, header)
            if np.any(np.nan_to_num(values)):
                columns[key], units[key] = values, unit

    if units.get("u") and units.get("i"):
        _check_agreement(columns.get("r"), columns["u"] / columns["i"], "U/I", header)
    if "r" not in columns and columns.keys() >= {"u", "i"}:
        if bool(units["u"]) != bool(units["i"]):
            raise header.error(
                "only one of the voltage and the current has a unit; write both, like 'U (mV)'"
            )
        notes += ["The voltage and the current have no units, and their ratio was taken for ohms."] * (
            not units["u"]
        )
        columns["r"] = columns["u"] / columns["i"]
    if columns.keys() >= {"rhoa", "k"}:
        _check_agreement(columns.get("r"), columns["rhoa"] / columns["k"], "rhoa/k", header)
        columns.setdefault("r", columns["rhoa"] / columns["k"])
    elif columns.keys() >= {"r", "k"}:
        columns["rhoa"] = columns["r"] * columns["k"]
    if not columns.keys() & {"r", "rhoa"}:
        raise header.error(
            "no column holds a resistance, a voltage and a current, or an apparent resistivity"
        )
    if "ohms" in columns and "r" in columns:
        columns["err"] = columns["ohms"] / np.abs(columns["r"])
    elif "err" in columns:
        columns["err"] = relative_errors(columns["err"], has_unit=bool(units["err"]))
    return {key: columns[key] for key in ("r", "rhoa", "k", "err") if key in columns}, notes


def _check_agreement(resistances: np.ndarray | None, computed: np.ndarray, formula: str, header: Row) -> None:
    """Raise `SurveyError` if the table has `resistances`, and most are far from those of the `formula`."""
    if resistances is None:
        return
    logs = np.log(np.abs(resistances / computed))
    logs = logs[np.isfinite(logs)]
    if np.sum(np.abs(logs) > np.log(WRONG_UNIT_RATIO)) > len(logs) / 2:
        raise header.error(
            f"the resistances are typically {np.exp(np.median(logs)):.3g} times {formula}; "
            "give each column its unit, like 'R (ohm)' or 'Res (ohm m)'"
        )


def _counted_from_one(
    numbers: np.ndarray, roles: list[str], electrodes: ElectrodePositions | None, notes: list[str]
) -> np.ndarray:
    """Return the electrodes' `numbers` counted from 1, with 0 for a remote one, however the file counts.

    A 0 is a real electrode if it is ever A or M, if the positions need it, or if it is not the most used.
    """
    if not np.any(numbers == 0) or (electrodes and "0" in (electrodes.labels or ())):
        return np.nan_to_num(numbers)
    if electrodes is None:
        values, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
        is_real = counts[0] <= counts[values > 0].max(initial=0)
    else:
        is_real = np.nanmax(numbers) == len(electrodes.points) - 1
    if is_real or np.any(numbers[:, [roles.index("a"), roles.index("m")]] == 0):
        notes.append("The file counts its electrodes from 0; here they are counted from 1.")
        numbers = numbers + 1
    return np.nan_to_num(numbers)


def _nominal_line(
    abmn: np.ndarray, columns: dict[str, np.ndarray], header: Row, notes: list[str]
) -> ElectrodePositions:
    """Return evenly spaced electrodes on a line, as far apart as the apparent resistivities show, or 1 m."""
    if abmn.max() > MAX_ELECTRODES:
        raise header.error(f"electrode {abmn.max():g} needs a label among the positions; {ELECTRODES_HINT}")
    points = np.column_stack([np.arange(abmn.max()), np.zeros(int(abmn.max()))])
    if columns.keys() >= {"r", "rhoa"}:
        spacings = np.abs(columns["rhoa"] / columns["r"] * inverse_k_on_surface(points, abmn.astype(int)))
        low, spacing, high = np.percentile(np.append(spacings[np.isfinite(spacings)], 0), [25, 50, 75])
        if high < _SAME_SPACING_RATIO * low:
            notes.append(f"The geometric factors are those of a line with electrodes {spacing:.3g} m apart.")
            return ElectrodePositions(points * float(f"{spacing:.3g}"), "xz")
    warnings.warn(
        "the table has no positions, so its electrodes were put 1 m apart on a line, and depths and "
        f"resistivities are off by the true spacing; {ELECTRODES_HINT}",
        UserWarning,
        stacklevel=2,
    )
    notes.append("The electrodes were put 1 m apart on a line.")
    return ElectrodePositions(points, "xz")

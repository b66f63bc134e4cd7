"""The protocol.dat of ResIPy, R2 and R3t: numbered electrodes and resistances, with positions kept apart."""

import numpy as np

from ..survey import Survey, SurveyError, quadrupole_fault
from .assemble import HUGE_ERROR, assemble
from .electrodes import HOW_TO_GIVE, Places
from .readings import Readings
from .text import HEAD, Row, as_words, numbers, read_rows

_PLAIN, _WITH_STRINGS = 6, 10  # columns up to the resistance: in 3D each electrode has a string and a number
_MOSTLY, _FEW, _FOLLOWS = 0.9, 10, 0.3  # of the rows; rows that show no trend; a correlation that is one


def _rows(content: bytes, limit: int | None = None) -> list[Row]:
    rows = [as_words(row) for row in read_rows(content, limit) if not row.is_comment]
    return rows[next((index for index, row in enumerate(rows) if row.numeric), len(rows)) :]


def is_protocol(content: bytes) -> bool:
    rows = _rows(content, HEAD)
    return len(rows) > 1 and len(rows[0].cells) == 1 and any(map(_is_reading, rows[1:3]))


def _is_reading(row: Row) -> bool:
    try:
        return len(row.cells) >= _PLAIN and all(
            float(cell).is_integer() for cell in row.cells[1 : _PLAIN - 1]
        )
    except ValueError:
        return False


def parse_protocol(content: bytes, geometry: str | None, electrodes: Places | None = None) -> list[Survey]:
    """A time-lapse file has several blocks, each with its count."""
    if electrodes is None:
        raise SurveyError(
            f"a ResIPy protocol has no positions of electrodes; {HOW_TO_GIVE}, such as its elec.csv"
        )
    rows = _rows(content)
    heads = [index for index, row in enumerate(rows) if len(row.cells) == 1]
    surveys = []
    for head, end in zip(heads, [*heads[1:], len(rows)]):
        body = rows[head + 1 : end]
        if numbers([rows[head]]).item() != len(body) or not body:
            raise rows[head].fault(f"announces {rows[head].cells[0]} readings, but {len(body)} follow")
        surveys.append(assemble(_readings(body, electrodes), geometry))
    return surveys


def _readings(body: list[Row], places: Places) -> Readings:
    table = numbers(body)
    if table.shape[1] < _PLAIN:
        raise body[0].fault("expected a number, four electrodes and a resistance")
    width = _WITH_STRINGS if table.shape[1] >= _WITH_STRINGS else _PLAIN
    abmn = _numbered(table[:, 1 : width - 1].reshape(len(body), 4, -1), places, body)
    if fault := quadrupole_fault(abmn, len(places.points)):
        raise body[fault[0]].fault(fault[1])
    values, extra = table[:, width - 1], table[:, width:].T
    readings = Readings(places, abmn.astype(int), values, body)
    if len(extra):
        # One more column is an error, a phase or an apparent resistivity. Three are a phase and two errors.
        column = min(len(extra) - 1, 1)
        relative = extra[column] / np.abs(values)
        if len(extra) == 3 or _are_errors(relative, extra[column], values):
            readings.errors = relative
            readings.notes.append(f"Column {width + column + 1} was taken for the errors, in ohms.")
        else:
            readings.notes.append(f"The columns after number {width} are not like errors, and were ignored.")
    return readings


def _are_errors(relative: np.ndarray, column: np.ndarray, values: np.ndarray) -> bool:
    """Errors are positive and smaller than the values, and grow with them, as phases do not."""
    small = (relative > 0) & (relative < HUGE_ERROR)
    if np.any(column < 0) or small.mean() < _MOSTLY:
        return False
    logs = np.log([column[small], np.abs(values[small])])
    return bool(small.sum() < _FEW or np.ptp(logs, axis=1).min() < 1e-9 or np.corrcoef(logs)[0, 1] > _FOLLOWS)


def _numbered(names: np.ndarray, places: Places, body: list[Row]) -> np.ndarray:
    """The row in `places`, from 1, of each electrode's number, or string and number."""
    labels = [label.split() for label in places.labels or []]
    if labels and all(word.isdecimal() for label in labels for word in label):
        known = {tuple(map(float, label)): row for row, label in enumerate(labels, start=1)}
        if len(known) == len(labels) and {len(label) for label in known} == {names.shape[2]}:
            abmn = np.array(
                [[known.get(tuple(name), -1 if name[-1] else 0) for name in row] for row in names]
            )
            for row, column in np.argwhere(abmn < 0):
                name = " ".join(f"{part:g}" for part in names[row, column])
                raise body[row].fault(f"no electrode has the label {name!r}")
            return abmn
    number = names[..., -1]
    strings = np.unique(names[..., 0])
    if names.shape[2] == 1 or len(np.unique(names.reshape(-1, 2), axis=0)) == len(np.unique(number)):
        return number
    # Each string counts from 1, and the positions list one string after the other.
    lengths = np.array([number[names[..., 0] == string].max(initial=0) for string in strings])
    if lengths.sum() != len(places.points):
        raise SurveyError(
            f"electrodes: {len(places.points)} positions were given, but the strings have {lengths.sum():g} "
            "electrodes; give each a label of its string and number, like '2 14'"
        )
    return number + (np.cumsum(lengths) - lengths)[np.searchsorted(strings, names[..., 0])]

"""The unified resistivity format of BERT and pyGIMLi."""

import codecs
import re
from collections import deque
from typing import NamedTuple

import numpy as np

from ..survey import Survey, SurveyError, quadrupole_fault
from .layout import arrange, best_section

_ALIASES = {"c1": "a", "c2": "b", "p1": "m", "p2": "n", "ra": "rhoa", "rho_a": "rhoa", "error": "err"}
_UNITS = {"mv": 1e-3, "ma": 1e-3, "%": 1e-2, "cm": 1e-2, "mm": 1e-3}
_FLAT = 1e-3  # of its length: terrain with less relief is level, but for rounding
_Columns = dict[str, np.ndarray]


class _NumberedLine(NamedTuple):
    number: int
    words: list[str]
    comments: list[str]  # those on lines of their own since the last line with words


def _decode(content: bytes) -> str:
    # Only comments can hold anything but ASCII, so a wrong guess at a code page does no harm.
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.rstrip("\x1a")  # the end-of-file mark of DOS programs


def is_text(content: bytes) -> bool:
    """The format has no signature, so any text is taken for it, and its faults are told by line."""
    return "\0" not in _decode(content)


def parse_unified(content: bytes, asked: str | None) -> Survey:
    lines = _lines(_decode(content))
    places, _ = _read_table(lines, "electrodes", "xyz")
    columns, row_lines = _read_table(lines, "data", "abmn")
    if lines and not (len(lines) == 1 and lines[0].words == ["0"]):
        terrain, _ = _read_table(lines, "topography points", "xyz")
        heights = terrain.get("z", terrain.get("y", np.zeros(1)))
        if heights.size and np.ptp(heights) > _FLAT * np.ptp(terrain.get("x", heights)):
            raise SurveyError("the file lists topography, which is not supported: the ground must be flat")

    names = [name for name in "xyz" if name in places]
    coordinates = np.column_stack([places[name] for name in names])
    if not np.isfinite(coordinates).all():
        raise SurveyError("electrodes: a coordinate is NaN or infinite")
    for name in "am":
        if name not in columns:
            raise SurveyError(f"line {row_lines[0]}: the data have no column {name}")
    abmn = np.column_stack([columns.get(name, np.zeros(len(row_lines))) for name in "abmn"])
    valid = columns.get("valid", np.ones(len(abmn))) != 0
    if not valid.any():
        raise SurveyError("the column valid marks every row as invalid")
    abmn, columns = abmn[valid], {name: column[valid] for name, column in columns.items()}
    if fault := quadrupole_fault(abmn, len(coordinates)):
        raise SurveyError(f"line {np.array(row_lines)[valid][fault[0]]}: {fault[1]}")

    # pyGIMLi writes columns that it never filled as zeros.
    columns = {name: column for name, column in columns.items() if np.any(np.nan_to_num(column))}
    electrodes, geometry = arrange(coordinates, "".join(names), asked, remote=bool(np.any(abmn == 0)))
    resistances = _resistances(columns, electrodes, abmn.astype(int), geometry)
    resistances = np.where(resistances == 0, np.nan, resistances)  # instruments write 0 for a failed reading
    errors = None
    if "err" in columns:
        relative = columns["err"]
        if np.any(relative < 0):
            raise SurveyError(f"line {np.array(row_lines)[valid][np.argmax(relative < 0)]}: err is negative")
        errors = np.where(relative > 0, relative, np.median(relative[relative > 0])) * np.abs(resistances)
    survey = Survey.from_quadrupoles(electrodes, abmn, resistances, errors, geometry=geometry)
    if asked is None and geometry == "outline":
        survey.geometry = best_section(survey)
    return survey


def _resistances(columns: _Columns, electrodes: np.ndarray, abmn: np.ndarray, geometry: str) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        if "r" in columns:
            return columns["r"]
        if "u" in columns and "i" in columns:
            return columns["u"] / columns["i"]
        if "rhoa" not in columns:
            raise SurveyError("the data have no values: expected a column r, or u and i, or rhoa")
        if geometry == "half-space":
            uniform = _uniform_resistances(electrodes, abmn)
            # Some instruments drop the sign of k.
            return columns["rhoa"] * (np.copysign(1 / columns["k"], uniform) if "k" in columns else uniform)
        if "k" not in columns:
            raise SurveyError(f"rhoa on a closed {geometry} needs a column k; or give r, or u and i")
        return columns["rhoa"] / columns["k"]


def _uniform_resistances(electrodes: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    """1/k: the four-point resistances of a half-space of 1 Ω·m, by the method of images."""
    images = electrodes * np.append(np.ones(electrodes.shape[1] - 1), -1)
    green = np.zeros((len(electrodes) + 1,) * 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        for sources in (electrodes, images):
            green[1:, 1:] += 1 / (4 * np.pi * np.linalg.norm(electrodes[:, None] - sources, axis=2))
        a, b, m, n = abmn.T
        return green[a, m] - green[b, m] - green[a, n] + green[b, n]


def _lines(text: str) -> deque[_NumberedLine]:
    lines: deque[_NumberedLine] = deque()
    comments: list[str] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        content, _, comment = line.partition("#")
        if words := content.split():
            lines.append(_NumberedLine(number, words, comments))
            comments = []
        if comment:
            comments.append(comment)
    return lines


def _read_table(lines: deque[_NumberedLine], what: str, keys: str) -> tuple[_Columns, list[int]]:
    """A count, a comment that names the columns (some of them `keys`), and that many numbered rows."""
    if not lines:
        raise SurveyError(f"the file ends before the number of {what}")
    head = lines.popleft()
    if len(head.words) != 1 or not head.words[0].isdecimal():
        found = " ".join(head.words)[:40]
        raise SurveyError(f"line {head.number}: expected the number of {what}, not {found!r}")
    count = int(head.words[0])
    rows = []
    # Rows run up to the next count, which stands alone on its line.
    while lines and len(lines[0].words) > 1:
        rows.append(lines.popleft())
    if len(rows) != count:
        raise SurveyError(f"line {head.number}: announces {count} {what}, but {len(rows)} rows follow")
    if not rows:
        if what == "topography points":
            return {}, []
        raise SurveyError(f"line {head.number}: there are no {what}")

    header = _header(rows[0], keys)
    values = np.empty((count, len(header)))
    for index, row in enumerate(rows):
        if len(row.words) != len(header):
            names = " ".join(name for name, _ in header)
            raise SurveyError(f"line {row.number}: {len(row.words)} values, but the columns are {names}")
        for column, word in enumerate(row.words):
            try:
                values[index, column] = float(word)
            except ValueError:
                hint = "; write decimals with a point" if "," in word else ""
                raise SurveyError(f"line {row.number}: {word[:40]!r} is not a number{hint}") from None
    columns = {name: unit * column for (name, unit), column in zip(header, values.T)}
    return columns, [row.number for row in rows]


def _header(first: _NumberedLine, keys: str) -> list[tuple[str, float]]:
    """Each column's name and unit, from the comment above the first row that best fits as a header."""
    candidates = []
    for comment in first.comments:
        words = re.findall(r"([^\s/(\[]+)(?:\s?[/(\[]([^\s)\]]*)[)\]]?)?", comment.split("#")[0].lower())
        header = [(_ALIASES.get(name, name), _UNITS.get(unit, 1.0)) for name, unit in words]
        known = len(set(keys) & {name for name, _ in header})
        if known >= 2:
            candidates.append((len(header) == len(first.words), known, first.comments.index(comment), header))
    if candidates:
        header = max(candidates)[-1]
        if len({name for name, _ in header}) < len(header):
            raise SurveyError(f"line {first.number}: the # line above it names a column twice")
        return header
    if keys == "xyz" and len(first.words) in (2, 3):
        return [(name, 1.0) for name in ("xz", "xyz")[len(first.words) - 2]]
    example = "x y z" if keys == "xyz" else "a b m n rhoa"
    raise SurveyError(
        f"line {first.number}: expected a line above it that names the columns, like '# {example}'"
    )

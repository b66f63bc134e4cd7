"""Reads the surveys in a folder, in the order of their names."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from ..survey import Survey, SurveyError

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".vtk")
_RESULT_ARRAY = re.compile(r"_(labels|resistivity)\.npy$")
_RESULT_HEADER = b"x,y,z,resistivity"  # of a CSV file that the `eit` command wrote


def _natural_order(path: Path) -> list[str | int]:
    """Return a key that sorts day2 before day10."""
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", path.name.lower()))
    ]


def _is_result(path: Path) -> bool:
    """Return whether the file is a picture or an earlier result. A survey's name may end as theirs do."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in _PICTURES or bool(_RESULT_ARRAY.search(path.name))
    with path.open("rb") as file:
        return file.read(len(_RESULT_HEADER)) == _RESULT_HEADER


def survey_files(folder: Path) -> list[Path]:
    """Return the files in a folder that may be surveys, in order."""
    return [
        path
        for path in sorted(folder.iterdir(), key=_natural_order)
        if path.is_file() and not path.name.startswith(".") and not _is_result(path)
    ]


def read_folder(folder: Path, read: Callable[[Path], list[Survey]], others: Iterable[Path]) -> list[Survey]:
    """Return the frames of every survey file in the folder, but for the `others`, which are known to be none.

    A file that cannot be read is passed over with a note, unless it has the suffix of one that can. Then it
    is more likely a damaged frame than a log, and its error is raised.
    """
    ignored = {path.resolve() for path in others}
    frames: list[Survey] = []
    suffixes, errors = set(), {}
    for path in survey_files(folder):
        if path.resolve() not in ignored:
            try:
                frames += read(path)
                suffixes.add(path.suffix.lower())
            except SurveyError as error:
                errors[path] = error
    for path, failure in errors.items():
        if not frames or path.suffix.lower() in suffixes:
            raise failure
    if not frames:
        raise SurveyError(f"{folder}: the folder holds no survey")
    if errors:
        names = ", ".join(path.name for path in errors)
        frames[0].notes = (*frames[0].notes, f"These files are no surveys, and were passed over: {names}.")
    return frames

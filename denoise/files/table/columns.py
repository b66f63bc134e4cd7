"""Choose a table's columns by name or by number."""

import unicodedata
from collections.abc import Sequence

from inverse._shared.safe_output import UserError

from ..wording import first_few


def choose_columns(wanted: Sequence[str], names: Sequence[Sequence[str]]) -> list[int]:
    """Return the indices of the wanted columns, given each column's names. Column numbers count from 1."""
    return list(dict.fromkeys(_find_column(word, names) for word in wanted))


def list_columns(indices: Sequence[int], names: Sequence[Sequence[str]]) -> str:
    """Format these columns' numbers and names for a message."""
    return first_few([f"{i + 1} ({names[i][0]})" if names[i] else str(i + 1) for i in indices], 12)


def _find_column(word: str, names: Sequence[Sequence[str]]) -> int:
    """Return the index of the column that `word` means: by exact name, else loosely, else by number."""
    for normalise in (str, _normalise_name):
        matches = [
            i for i, column_names in enumerate(names) if normalise(word) in map(normalise, column_names)
        ]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise UserError(f"{word!r} names columns {list_columns(matches, names)}; give a number")
    if word.isdecimal() and 1 <= int(word) <= len(names):
        return int(word) - 1
    raise UserError(f"no column {word!r}; the columns are {list_columns(range(len(names)), names)}")


def _normalise_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())

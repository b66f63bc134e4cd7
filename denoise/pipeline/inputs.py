"""Finding the input files: in folders, in sets that hold one array, and under their several spellings."""

import os
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from inverse._shared.safe_output import UserError

from ..files.formats import (
    AMBIGUOUS_SUFFIXES,
    Format,
    format_by_signature,
    format_by_suffix,
    split_name,
    store_format,
)
from ..files.wording import first_few
from .request import Listener, Request


class Input(NamedTuple):
    path: Path
    relative: Path
    """Its path below the output folder."""


def find_inputs(
    named: Sequence[Path],
    output: Path | None,
    request: Request,
    suffix: str,
    excluded: Sequence[Path],
    listener: Listener,
) -> list[list[Input]]:
    """Return the input files, grouped by the array that they hold.

    From a folder it takes neither the `excluded` files nor earlier outputs, whose names end in `suffix`.
    """
    found: list[Input] = []
    skipped = set(map(file_identity, excluded))
    for path in named:
        if not is_folder(path):
            # Windows shells leave wildcards to the program.
            wild = os.name == "nt" and not path.exists() and sorted(path.parent.glob(path.name))
            found += (Input(file, Path(file.name)) for file in wild or [path])
            continue
        listed = [
            file for file in _walk(path, request.recursive, output) if file_identity(file) not in skipped
        ]
        fresh = [file for file in listed if not split_name(file)[0].endswith(suffix)]
        known = {file: format.holds for file in fresh if (format := _format_in_folder(file))}
        images = [file for file, holds in known.items() if holds != "tables"]
        # Beside images, a table is more likely their catalogue than a signal.
        tables = [file for file, holds in known.items() if holds == "tables"]
        chosen = (request.column and tables) or images or tables
        if not chosen:
            hint = f" other than *{suffix}.*" if len(fresh) < len(listed) else ""
            raise UserError(f"{path}: no images or tables{hint} in this folder; --recursive takes subfolders")
        if passed_over := sorted(set(fresh) - set(chosen)):
            shown = first_few([file.name for file in passed_over])
            listener.note(f"passing over {len(passed_over)} of another kind: {shown}", path)
        found += (Input(file, file.relative_to(path)) for file in chosen)
    return _grouped_into_sets(found)


def _format_in_folder(path: Path) -> Format | None:
    """Tell a file's format by its name, or else by its content, since scanners give their files any name."""
    named = format_by_suffix(path)
    if named and path.suffix.lower() not in AMBIGUOUS_SUFFIXES:
        return named
    if path.is_file() and path.name.upper() != "DICOMDIR":  # That is an index to the others.
        with suppress(OSError):
            if (signed := format_by_signature(path)) and (signed is named or signed.has_sets):
                return signed
    return None


def _grouped_into_sets(files: Sequence[Input]) -> list[list[Input]]:
    """Group the files that together hold one array, such as a DICOM series."""
    candidates: dict[Format, dict[object, Input]] = {}
    for file in files if len(files) > 1 else ():
        if (format := _format_in_folder(file.path)) and format.has_sets:
            candidates.setdefault(format, {}).setdefault(file_identity(file.path), file)
    sets: dict[object, list[Input]] = {}
    for format, own in candidates.items():
        with suppress(UserError):  # Without the library, each file's job says so.
            for paths in format.load(format.reader).group_into_sets([file.path for file in own.values()]):
                members = [own[file_identity(path)] for path in paths]
                sets |= dict.fromkeys(map(file_identity, paths), members)
    found = (sets.get(file_identity(file.path), [file]) if sets else [file] for file in files)
    return list({files[0]: files for files in found}.values())


def _walk(folder: Path, recursive: bool, output: Path | None) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):  # Among them, partial outputs and macOS's "._" companions.
            continue
        if not is_folder(path):
            yield path
        elif (
            recursive
            and not path.is_symlink()
            and not (output and canonical_path(path) == canonical_path(output))
        ):
            yield from _walk(path, recursive, output)


def is_store(path: Path) -> bool:
    """Whether the path is a store such as Zarr, going by its content or its name."""
    format = store_format(path) or format_by_suffix(path)
    return bool(format and format.is_store)


def is_folder(path: Path) -> bool:
    """Whether the path is a folder of inputs. A store is a folder too, but counts as one input."""
    return path.is_dir() and not is_store(path)


def canonical_path(path: Path) -> Path:
    """Return the one spelling of a place. A link at that place is not followed, as it would be replaced."""
    spelling = Path(os.path.realpath(path.parent), path.name)
    if sys.platform in ("darwin", "win32"):
        return Path(unicodedata.normalize("NFC", str(spelling)).casefold())
    return spelling


def file_identity(path: Path) -> object:
    """Return a value that is equal for a file and its links, hard or symbolic."""
    try:
        status = path.stat()
    except OSError:
        return canonical_path(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()

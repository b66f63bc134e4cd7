"""From a request's inputs to jobs, with every clash refused before any work."""

import os
import re
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path

from inverse._safe_output import UserError, check_output

from ..files.formats import first_few, format_named, store_at, suffix_for, usual_suffixes
from .request import Job, Listener, Request
from .tasks import Task

SAMPLE = "cameraman.png"
_VAGUE = (".txt", ".dat")  # suffixes that many files have besides tables


def list_jobs(request: Request, task: Task, listener: Listener) -> list[Job]:
    """A job for each input file."""
    extension = request.format and suffix_for(request.format)
    plot = Path(request.plot) if request.plot else None
    for text in map(str, (*request.inputs, request.output or "")):
        if re.match(r"[a-z][a-z0-9]+://", text):
            raise UserError(f"{text}: only local paths are taken; copy it, or use Dask from Python")
    # A store called "." or ".." has a name all the same, which its output needs.
    named = [p.resolve() if p.name in ("", "..") and store_at(p) else p for p in map(Path, request.inputs)]
    folder = _output_folder(request.output, named)
    jobs: dict[tuple[object, Path], Job] = {}
    for path, relative in _files(named, folder, request, task, listener):
        if request.output and not folder:
            output = Path(request.output)
            _check_name(output, path, extension)
        else:
            name = _stem(path) + task.suffix + (extension or path.name.removeprefix(_stem(path)))
            output = (folder / relative if folder else path).with_name(name)
        skip = request.skip_existing and bool(output.is_file() or store_at(output))
        job = Job(_or_sample(path, listener), output, skip)
        jobs.setdefault((_identity(job.input), _place(output)), job)  # A file named twice is done once.
    chosen = list(jobs.values())
    if request.skip_existing:  # `denoise *.png` again names the first run's outputs too.
        outputs = {_place(job.output) for job in chosen if _place(job.output) != _place(job.input)}
        chosen = [job for job in chosen if _place(job.input) not in outputs]
    _check_clashes(chosen, task.files, plot)
    _check_nesting(chosen)
    if folder and any(job.input.exists() for job in chosen):
        for parent in {job.output.parent for job in chosen}:
            _make_folder(parent)
    if plot:
        check_output(plot, [chosen[0].input, *task.files])
    return chosen


def _output_folder(output: str | Path | None, named: Sequence[Path]) -> Path | None:
    if not output:
        return None
    path = Path(output)
    if not _is_store(path) and (path.is_dir() or str(output).endswith(("/", os.sep))):
        return path
    if len(named) == 1 and not _is_folder(named[0]):
        return None if path.suffix or path.exists() else path
    if format_named(path) or store_at(path):
        raise UserError(f"{path}: several inputs need a folder for their outputs, not a file")
    return path


def _check_name(output: Path, input: Path, extension: str | None) -> None:
    format = format_named(output)
    if not format and not store_at(output) and output.suffix.lower() != input.suffix.lower():
        known = ", ".join(usual_suffixes(written=True))
        raise UserError(f"{output}: cannot write this kind of file; the known ones are {known}")
    if extension and format != format_named(Path("name" + extension)):
        raise UserError(f"{output}: its name contradicts --format {extension[1:]}")


def _is_store(path: Path) -> bool:
    """By its content or by its name."""
    format = store_at(path) or format_named(path)
    return bool(format and format.is_store)


def _is_folder(path: Path) -> bool:
    """A folder of files, as opposed to a store, which is one input."""
    return path.is_dir() and not _is_store(path)


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{path}: cannot make this folder: {error.strerror}") from None


def _stem(path: Path) -> str:
    return path.stem[:-4] if path.stem.lower().endswith(".ome") else path.stem


def _files(
    named: Sequence[Path], folder: Path | None, request: Request, task: Task, listener: Listener
) -> Iterator[tuple[Path, Path]]:
    """Each input file, with its path below the output folder."""
    suffix, others = task.suffix, set(map(_identity, task.files))
    for path in named:
        if not _is_folder(path):
            # Windows shells leave wildcards to the program.
            wild = os.name == "nt" and not path.exists() and sorted(path.parent.glob(path.name))
            yield from ((file, Path(file.name)) for file in wild or [path])
            continue
        listed = [file for file in _walk(path, request.recursive, folder) if _identity(file) not in others]
        fresh = [file for file in listed if not _stem(file).endswith(suffix)]
        known = {file: format.holds for file in fresh if (format := format_named(file))}
        images = [file for file, holds in known.items() if holds != "tables"]
        # Beside images, a table is more likely their catalogue than a signal.
        tables = [f for f, holds in known.items() if holds == "tables" and f.suffix.lower() not in _VAGUE]
        chosen = (request.column and tables) or images or tables
        if not chosen:
            hint = f" other than *{suffix}.*" if len(fresh) < len(listed) else ""
            raise UserError(f"{path}: no images or tables{hint} in this folder; --recursive takes subfolders")
        if passed := sorted(set(fresh) - set(chosen)):
            shown = first_few([file.name for file in passed])
            listener.note(f"passing over {len(passed)} of another kind: {shown}", path)
        yield from ((file, file.relative_to(path)) for file in chosen)


def _walk(folder: Path, recursive: bool, output: Path | None) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):  # Among them, partial outputs and macOS's "._" companions.
            continue
        if not _is_folder(path):
            yield path
        elif recursive and not path.is_symlink() and not (output and _place(path) == _place(output)):
            yield from _walk(path, recursive, output)


def _or_sample(path: Path, listener: Listener) -> Path:
    if str(path) != SAMPLE or os.path.lexists(path):
        return path
    package = Path(__file__).parents[1]
    listener.note(f"there is no {SAMPLE} here, so the bundled sample is used")
    installed = package / "data" / SAMPLE
    return installed if installed.exists() else package.parent / "data" / SAMPLE


def _place(path: Path) -> Path:
    """One spelling for each name. The last part is not followed: a link there would be replaced."""
    place = Path(os.path.realpath(path.parent), path.name)
    if sys.platform in ("darwin", "win32"):
        return Path(unicodedata.normalize("NFC", str(place)).casefold())
    return place


def _identity(path: Path) -> object:
    """Equal for a file and its links, hard or symbolic."""
    try:
        status = path.stat()
    except OSError:
        return _place(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _check_nesting(jobs: Sequence[Job]) -> None:
    """A store is a folder, so an output could lie in an input, or hold one."""
    stores: dict[object, Path] = {}
    holders: dict[object, Path] = {}
    outputs = [job.output for job in jobs if job.output.is_dir()]
    for job in jobs:
        if (store := store_at(job.input)) or outputs:
            for place in {job.input.resolve(), _place(job.input)}:
                holders |= {_identity(parent): job.input for parent in place.parents}
                # An array's groups count as its store too.
                groups = takewhile(store_at, (place, *place.parents)) if store else ()
                stores |= {_identity(group): job.input for group in groups}
    for job in jobs if stores else ():
        if source := next(filter(None, (stores.get(_identity(p)) for p in _place(job.output).parents)), None):
            raise UserError(
                f"{job.output}: this is inside the store of the input {source}, and inputs are never "
                "changed; choose an output elsewhere with -o"
            )
    for output in outputs:
        if source := holders.get(_identity(output)):
            raise UserError(f"{output}: this holds the input {source}, and inputs are never overwritten")


def _check_clashes(jobs: Sequence[Job], protected: Sequence[Path], plot: Path | None) -> None:
    inputs = {_identity(path): path for path in (*(job.input for job in jobs), *protected) if path.exists()}
    taken: dict[Path, Job] = {}
    for job in jobs:
        if source := inputs.get(_identity(job.output)):
            advice = "choose another output" if source == job.input else "use -o, or --skip-existing"
            spelling = "an input" if source == job.output else f"the input {source}"
            raise UserError(f"{job.output}: this is {spelling}, and inputs are never overwritten; {advice}")
        first = taken.setdefault(_place(job.output), job)
        if first is not job:
            raise UserError(f"{first.input} and {job.input} would both be written to {job.output}")
    if plot:
        if len(jobs) > 1:
            raise UserError(f"--plot draws one input, and there are {len(jobs)}")
        if plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise UserError(f"{plot}: a plot must be .png, .pdf, .svg or .jpg")
        if _place(plot) in taken:
            raise UserError(f"{plot}: the plot and the result need different names")

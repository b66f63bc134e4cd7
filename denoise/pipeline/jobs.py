"""From a request's inputs to jobs, with every clash refused before any work."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from inverse._shared.safe_output import UserError, check_output

from ..files.formats import format_by_suffix, format_of, split_name, store_format, suffix_for, usual_suffixes
from ..files.output import check_format_can_hold
from ..files.source import open_source
from .inputs import Input, canonical_path, file_identity, find_inputs, is_folder, is_store
from .noise_files import writer_for_map
from .request import Job, Listener, Request
from .tasks import Task

SAMPLE = "cameraman.png"


def list_jobs(request: Request, task: Task, listener: Listener) -> list[Job]:
    """Return a job for each input file, or for each set of files that hold one array."""
    extension = request.format and suffix_for(request.format)
    plot = Path(request.plot) if request.plot else None
    protected = [*task.files, *([Path(request.mask)] if request.mask else [])]
    for text in map(str, (*request.inputs, request.output or "")):
        if re.match(r"[a-z][a-z0-9]+://", text):
            raise UserError(f"{text}: only local paths are taken; copy it, or use Dask from Python")
    # A store called "." or ".." has a name all the same, which its output needs.
    named = [
        p.resolve() if p.name in ("", "..") and store_format(p) else p for p in map(Path, request.inputs)
    ]
    folder = _output_folder(request.output, named)
    inputs = find_inputs(named, folder, request, task.suffix, protected, listener)
    if request.output and not folder:
        outputs = [_named_output(Path(request.output), named, inputs, extension)] * len(inputs)
    else:
        outputs = _default_outputs(inputs, folder, extension, task)
    jobs: dict[tuple[object, Path], Job] = {}
    for files, names in zip(inputs, outputs):
        skip = request.skip_existing and all(name.is_file() or store_format(name) for name in names)
        job = Job(_path_or_bundled_sample(files[0].path, listener), names[0], skip)
        job.members = {file.path: name for file, name in zip(files, names)} if len(files) > 1 else {}
        # A file that is named twice is done once.
        jobs.setdefault((file_identity(job.input), canonical_path(job.output)), job)
    chosen = list(jobs.values())
    if request.skip_existing:  # `denoise *.png` again names the first run's outputs too.
        made = {
            canonical_path(new)
            for job in chosen
            for old, new in job.pairs().items()
            if canonical_path(new) != canonical_path(old)
        }
        chosen = [job for job in chosen if canonical_path(job.input) not in made]
    _check_clashes(chosen, protected, plot)
    _check_nesting(chosen, protected)
    if folder and any(job.input.exists() for job in chosen):
        for parent in {output.parent for job in chosen for output in job.pairs().values()}:
            _make_folder(parent)
    taken = [plot] if plot else []
    if request.save_psf:
        _check_psf_format(path := Path(request.save_psf))
        _check_saved_file("--save-psf", "the PSF", path, chosen, protected, taken)
        taken.append(path)
    if request.save_noise:
        if task.sigma_map is not None:
            raise UserError(
                "--save-noise would only repeat the map that --sigma gives; leave out one of them"
            )
        writer_for_map(path := Path(request.save_noise))
        _check_saved_file("--save-noise", "the map of the noise", path, chosen, protected, taken)
        taken.append(path)
    if request.save_uncertainty:
        if not task.estimates_errors:
            raise UserError(f"{task.name} makes no error map; leave out save_uncertainty")
        writer_for_map(path := Path(request.save_uncertainty))
        _check_saved_file("--save-uncertainty", "the error map", path, chosen, protected, taken)
    if plot:
        check_output(plot, [*chosen[0].pairs(), *protected])
    return chosen


def output_for(outputs: Mapping[Path, Path], beside: Path, suffix: str, other: Path) -> Path:
    """Return the output of an `other` input: its job's, or else the name it would have `beside` this."""
    return outputs.get(other.resolve()) or beside.with_name(suffix.join(split_name(other)))


def _output_folder(output: str | Path | None, named: Sequence[Path]) -> Path | None:
    """Return the value of -o if it means a folder, and otherwise None."""
    if not output:
        return None
    path = Path(output)
    if not is_store(path) and (path.is_dir() or str(output).endswith(("/", os.sep))):
        return path
    if len(named) == 1 and not is_folder(named[0]):
        return None if path.suffix or path.exists() else path
    return None if format_by_suffix(path) or store_format(path) else path


def _named_output(
    output: Path, named: Sequence[Path], inputs: Sequence[Sequence[Input]], extension: str | None
) -> list[Path]:
    """Return each file's output when -o names a file. A set of files may become one of another format."""
    files = inputs[0]
    if len(named) > 1 or is_folder(named[0]):
        format = format_by_suffix(output)
        if len(inputs) > 1 or len(files) == 1 or (format and format.has_sets):
            has_stray_file = len(inputs) > 1 and max(map(len, inputs)) > 1
            apart = f"; {min(inputs, key=len)[0].path} is not in the series" * has_stray_file
            raise UserError(f"{output}: several inputs need a folder for their outputs, not a file{apart}")
    _check_output_name(output, files[0].path, extension)
    return [output] * len(files)


def _default_outputs(
    inputs: Sequence[Sequence[Input]], folder: Path | None, extension: str | None, task: Task
) -> list[list[Path]]:
    """Name the output of each file after its input, in `folder` or else beside the input."""

    def name(file: Input, new: str | None, infix: str = "") -> Path:
        stem, own = split_name(file.path)
        return (folder / file.relative if folder else file.path).with_name(
            stem + infix + task.suffix + (new or own)
        )

    chosen = [extension or _substitute_suffix(files[0].path, task) for files in inputs]
    taken = Counter(canonical_path(name(files[0], new)) for files, new in zip(inputs, chosen))
    outputs = []
    for files, new in zip(inputs, chosen):
        format = new and format_by_suffix(Path("name" + new))
        if not format or format.has_sets:
            outputs.append([name(file, new) for file in files])
            continue
        # With IMG_1.dng beside IMG_1.tif, the one whose format has to change gets a longer name.
        clashes = not extension and taken[canonical_path(name(files[0], new))] > 1
        outputs.append([name(files[0], new, files[0].path.suffix.replace(".", "_") * clashes)] * len(files))
    return outputs


def _substitute_suffix(path: Path, task: Task) -> str | None:
    """Return another suffix if the input's format is not written, or cannot hold the requested type."""
    named = format_by_suffix(path)
    if not path.is_file() or (named and named.writer and not named.rewrites and task.dtype is None):
        return None
    candidates: list[str | None] = [None]
    with suppress(Exception):  # Its job will say what is wrong with it.
        if not (format := format_of(path)).writer:
            candidates = [*format.into.split()] or [None]
        if task.dtype is not None and format.holds != "tables":
            candidates.append(".tif")
        if len(candidates) > 1:
            source = open_source(path)
            plain = all(header.dtype.name in ("uint8", "uint16") for header in source.results)
            for suffix in (each for each in candidates if plain or each != ".png"):
                with suppress(UserError):
                    check_format_can_hold(
                        format_by_suffix(Path(f"name{suffix}")) or format, source, source.results, task.dtype
                    )
                    return suffix
    return candidates[0]


def _check_psf_format(path: Path) -> None:
    format = format_by_suffix(path)
    if not format or not format.writer or format.is_store or format.has_sets or format.rewrites:
        raise UserError(f"{path}: a PSF cannot be saved as this; use .tif, .npy, .png or .csv")


def _check_saved_file(
    flag: str, what: str, path: Path, jobs: Sequence[Job], protected: Sequence[Path], taken: Sequence[Path]
) -> None:
    """Refuse a further output that would serve several inputs, or overwrite an input or another output."""
    if len(jobs) > 1:
        raise UserError(f"{flag} takes one input, and there are {len(jobs)}")
    if canonical_path(path) in map(canonical_path, (*taken, *jobs[0].pairs().values())):
        raise UserError(f"{path}: {what} needs a name of its own")
    _check_nesting([Job(jobs[0].input, path)], protected)
    check_output(path, [*jobs[0].pairs(), *protected])


def _check_output_name(output: Path, input: Path, extension: str | None) -> None:
    format = format_by_suffix(output)
    if not format and not store_format(output) and output.suffix.lower() != input.suffix.lower():
        known = ", ".join(usual_suffixes(written=True))
        raise UserError(f"{output}: cannot write this kind of file; the known ones are {known}")
    if extension and format != format_by_suffix(Path("name" + extension)):
        raise UserError(f"{output}: its name contradicts --format {extension[1:]}")


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{path}: cannot make this folder: {error.strerror}") from None


def _path_or_bundled_sample(path: Path, listener: Listener) -> Path:
    if str(path) != SAMPLE or os.path.lexists(path):
        return path
    package = Path(__file__).parents[1]
    listener.note(f"there is no {SAMPLE} here, so the bundled sample is used")
    installed = package / "data" / SAMPLE
    return installed if installed.exists() else package.parent / "data" / SAMPLE


def _check_nesting(jobs: Sequence[Job], protected: Sequence[Path]) -> None:
    """Refuse an output that lies inside an input or holds one, as can happen because stores are folders."""
    stores: dict[object, Path] = {}
    holders: dict[object, Path] = {}
    outputs = [job.output for job in jobs if job.output.is_dir()]
    for input in (*(job.input for job in jobs), *protected):
        if (store := store_format(input)) or outputs:
            for spelling in {input.resolve(), canonical_path(input)}:
                holders |= {file_identity(parent): input for parent in spelling.parents}
                # An array's groups count as its store too.
                groups = takewhile(store_format, (spelling, *spelling.parents)) if store else ()
                stores |= {file_identity(group): input for group in groups}
    for job in jobs if stores else ():
        folders = map(file_identity, canonical_path(job.output).parents)
        if source := next(filter(None, map(stores.get, folders)), None):
            raise UserError(
                f"{job.output}: this is inside the store of the input {source}, and inputs are never "
                "changed; choose an output elsewhere with -o"
            )
    for output in outputs:
        if source := holders.get(file_identity(output)):
            raise UserError(f"{output}: this holds the input {source}, and inputs are never overwritten")


def _check_clashes(jobs: Sequence[Job], protected: Sequence[Path], plot: Path | None) -> None:
    """Refuse outputs that would overwrite an input or each other."""
    read = (*(input for job in jobs for input in job.pairs()), *protected)
    inputs = {file_identity(path): path for path in read if path.exists()}
    taken: dict[Path, Job] = {}
    for job, input, output in [(each, *pair) for each in jobs for pair in each.pairs().items()]:
        if source := inputs.get(file_identity(output)):
            advice = "choose another output" if source == input else "use -o, or --skip-existing"
            spelling = "an input" if source == output else f"the input {source}"
            raise UserError(f"{output}: this is {spelling}, and inputs are never overwritten; {advice}")
        first = taken.setdefault(canonical_path(output), job)
        if first is not job:
            raise UserError(f"{first.input} and {input} would both be written to {output}")
    for job in jobs:
        if 1 < len(set(job.members.values())) < len(job.members):
            raise UserError(f"{job.input}: files of its series have the same name; give their folder with -r")
    if plot:
        if len(jobs) > 1:
            raise UserError(f"--plot draws one input, and there are {len(jobs)}")
        if plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise UserError(f"{plot}: a plot must be .png, .pdf, .svg or .jpg")
        if canonical_path(plot) in taken:
            raise UserError(f"{plot}: the plot and the result need different names")

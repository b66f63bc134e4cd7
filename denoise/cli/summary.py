"""What a command says about each input: a few lines, or one JSON object."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from inverse._shared.command import aligned, print_json
from inverse._shared.progress import Advance
from inverse._shared.safe_output import printable
from inverse._shared.terminal import command_display, notice, say
from inverse.descent import Reason

from ..arrays.notes import QualityWarning
from ..pipeline import Job, Listener
from ..pipeline.experiment import Scores
from ..pipeline.tasks import PartRun
from ..report import VERSION, combine_reports

_MAX_PARTS_LISTED = 6  # more would push the summary off a screen
_USUAL_MISFIT = 0.6, 1.3  # in noise levels; a good result removes about one
_LONG_RUN = 10  # seconds; after a longer run, the fast mode is suggested
_FAST_MODE_HINT = "--method diffusion is the fast mode: quicker, and about 1 dB less clean"
_EXPERIMENT_HINT = """
This was an experiment: noise was added. For an image that is already noisy, type:
  denoise photo.png"""


class Terminal(Listener):
    """Prints notes, progress, and a summary of each job."""

    def __init__(self, prog: str, *, as_json: bool) -> None:
        self._prog, self._as_json = prog, as_json

    def note(self, text: str, path: Path | None = None) -> None:
        line = f"{'warning' if isinstance(text, QualityWarning) else 'note'}: {text}"
        notice(f"{path}: {line}" if path else line)

    def progress(
        self, label: str, total: int | None = None, unit: str = "step"
    ) -> AbstractContextManager[Advance]:
        return command_display(label, total, unit)

    def finished(self, job: Job, total: int) -> None:
        record = _json_record(job)
        self._print_warnings(job, record)
        if self._as_json:
            print_json(record)
        elif job.skipped:
            say(printable(f"{job.input}: skipped, as {job.output} exists"))
        elif not job.error:
            say(
                _one_line_summary(job, record)
                if total > 1 or not job.runs
                else _full_summary(self._prog, job, record)
            )

    def _print_warnings(self, job: Job, record: dict[str, Any]) -> None:
        if job.error:
            notice(f"{self._prog}: error: {job.error}")
        if record.get("converged") is False:
            notice(f"{job.input}: warning: did not converge ({record['reason']}); see --max-iter")
        elif record.get("method") == "diffusion" and record["reason"] == Reason.TOLERANCE:
            removed = record["misfit"] / (record["sigma"] or math.inf)
            if removed and not _USUAL_MISFIT[0] < removed < _USUAL_MISFIT[1]:
                advice = "--tol takes no account of the noise; leave it out for the best result"
                self.note(f"this removed {removed:.2g} times the noise level. {advice}", job.input)
        if "psnr" in record and self._as_json:
            self.note("noise was added; leave out --noise for an image that is already noisy", job.input)

    def print_totals(self, jobs: Sequence[Job]) -> None:
        if len(jobs) > 1:
            failed, skipped = sum(bool(job.error) for job in jobs), sum(job.skipped for job in jobs)
            written = len(jobs) - failed - skipped
            notice(f"{self._prog}: {written} written, {skipped} skipped, {failed} failed")
        learned = [job.seconds for job in jobs if any(run.report.method == "learned" for run in job.runs)]
        if self._prog == "denoise" and sum(learned) > _LONG_RUN:
            self.note(_FAST_MODE_HINT)


def _json_record(job: Job) -> dict[str, Any]:
    if job.error:
        return {"input": str(job.input), "output": None, "error": job.error}
    record: dict[str, Any] = {"input": str(job.input), "output": str(job.output)}
    if job.skipped:
        return record | {"skipped": True}
    header = job.headers[0]
    record |= {"shape": header.shape, "dtype": header.dtype.name, "axes": header.axes.replace("Q", "T")}
    record |= _figures(job.runs) | {"seconds": round(job.seconds, 4), "notes": job.notes}
    record |= {"version": VERSION, "options": job.options}
    if job.uncertainty is not None:  # A complex value has the noise of two parts.
        before = record["sigma"] * (2**0.5 if header.dtype.kind == "c" else 1)
        record |= {"estimated_error_noisy": before, "estimated_error": job.uncertainty}
    is_blind = "psf" in job.options and job.options["psf"] is None
    if is_blind and len(job.runs) == 1 and (psf := job.runs[0].report.psf) is not None:
        record["psf"] = psf.tolist()
    if job.members:
        record["inputs"] = list(map(str, job.members))
        record["outputs"] = list(map(str, dict.fromkeys(job.members.values())))
    if job.dtype:
        record["output_dtype"] = job.dtype
    if len(job.runs) > 1:
        record["parts"] = [{"part": run.label, **_figures([run])} for run in job.runs]
    return record


def _figures(runs: Sequence[PartRun]) -> dict[str, Any]:
    """Return a job's figures: those of its worst run, with RMS deviations and mean scores over all parts."""
    if not runs:
        return {"iterations": 0, "misfit": 0.0, "sigma": 0.0, "converged": True, "reason": "no data"}
    worst = combine_reports([run.report for run in runs], [run.size for run in runs])
    figures: dict[str, Any] = {"method": worst.method, "step": worst.step}
    figures |= {
        "iterations": int(worst.iterations),
        "misfit": float(worst.misfit),
        "sigma": float(worst.sigma),
    }
    if worst.hot_pixels:
        figures["hot_pixels"] = worst.hot_pixels
    figures |= {"converged": bool(worst.converged), "reason": str(worst.reason)}
    if len(runs) == 1:
        chosen = {"gamma": worst.gamma, "beta": worst.beta}
        figures |= {name: float(value) for name, value in chosen.items() if value is not None}
        if worst.noise is not None:
            figures["noise"] = str(worst.noise)
    if scores := [run.scores for run in runs if run.scores]:
        figures |= {name: sum(values) / len(values) for name, values in zip(Scores._fields, zip(*scores))}
    return figures


def _file_names(record: dict[str, Any], key: str) -> str:
    more = len(record.get(key + "s", ())) - 1
    return printable(record[key]) + f" and {more} more" * (more > 0)


def _one_line_summary(job: Job, record: dict[str, Any]) -> str:
    files = f"{_file_names(record, 'input')} -> {_file_names(record, 'output')}"
    line = f"{files}: sigma {record['sigma']:.3g}, {_steps_text(record)}"
    if "hot_pixels" in record:
        line += f", {_repairs_text(record)} repaired"
    if "psnr" in record:
        line += f", noise ADDED by --noise, PSNR {record['psnr_noisy']:.2f} -> {record['psnr']:.2f} dB"
    return f"{line}, {job.seconds:.2f} s"


def _steps_text(record: dict[str, Any]) -> str:
    return f"{record['iterations']} step{'s' * (record['iterations'] != 1)}"


def _repairs_text(record: dict[str, Any]) -> str:
    return f"{record['hot_pixels']:,} hot or dead pixel{'s' * (record['hot_pixels'] != 1)}"


def _full_summary(prog: str, job: Job, record: dict[str, Any]) -> str:
    runs, header = job.runs, job.headers[0]
    what = f"{' x '.join(map(str, header.shape))} {record['dtype']} ({record['axes']})"
    if "Z" in header.axes and set("ZYX") <= set(header.spacing):
        what += ", voxels " + " x ".join(f"{header.spacing[axis]:.4g}" for axis in "ZYX")
        what += " micrometres" * header.micrometres
    rows = [
        ("input", f"{_file_names(record, 'input')}: {what}" + f", in {len(runs)} parts" * (len(runs) > 1))
    ]
    if "psnr" in record:
        rows.append(("added", f"Gaussian noise of deviation {record['noise_added']:.4g}, as --noise asks"))
    if len(runs) > _MAX_PARTS_LISTED:
        least, most = (f"{pick(run.report.sigma for run in runs):.3g}" for pick in (min, max))
        span = " in each part" if least == most else f" to {most}; --json lists each part's"
        rows.append(("noise", f"sigma {least}{span}"))
    else:
        for run in runs:
            found = run.report.noise or f"sigma {run.report.sigma:.4g}"
            rows.append(("noise", f"{run.label}: {found}" if run.label else str(found)))
    if "hot_pixels" in record:
        rows.append(("repair", _repairs_text(record) + "; --no-hot-pixels keeps them" * (prog == "denoise")))
    was_left_alone = not (record["iterations"] or record["misfit"])
    if len(runs) == 1 and (psf := runs[0].report.psf) is not None:
        rows.append(("PSF", " x ".join(map(str, psf.shape)) + ", not used" * was_left_alone))
    chosen = "".join(f", {name} {record[name]:.3g}" for name in ("gamma", "beta") if name in record)
    steps = "up to " * (len({run.report.iterations for run in runs}) > 1) + _steps_text(record)
    rows.append(("method", f"{record['method']}, {record['step']}{chosen}: {steps} ({record['reason']})"))
    rows.append(("misfit", f"{record['misfit']:.4g} RMS"))
    if "estimated_error" in record:
        before, after = record["estimated_error_noisy"], record["estimated_error"]
        rows.append(("error", f"{before:.3g} -> {after:.3g} RMS, estimated"))
    if "psnr" in record:
        rows.append(("PSNR", f"{record['psnr_noisy']:.2f} -> {record['psnr']:.2f} dB"))
        rows.append(("SSIM", f"{record['ssim_noisy']:.3f} -> {record['ssim']:.3f}"))
    output = _file_names(record, "output") + f" as {job.dtype}" * bool(job.dtype)
    rows.append(("output", f"{output} ({job.seconds:.2f} s)"))
    return aligned(rows) + _EXPERIMENT_HINT * ("psnr" in record)

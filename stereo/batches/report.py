"""The index.html of a batch: how each job stands, with its picture and links to its files."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

from relief_core.report.page import Verdict, figures, render_page
from stereo.batches.folder import LOG, RESULTS, THUMBNAIL
from stereo.batches.result import Batch, JobResult

LABELS = {
    "matched_share": "matched",
    "cell_size": "cell",
    "median_sigma": "median sigma",
    "median_sigma_px": "median sigma",
    "rms_px": "RMS",
    "residual_px": "residual",
}
SHARES, LENGTHS = ("matched_share", "overlap"), ("cell_size", "median_sigma", "baseline")


def render(batch: Batch) -> str:
    counts, total = batch.counts, len(batch.jobs)
    doubtful = sum(job.status == "done" and bool(job.warnings) for job in batch.jobs)
    work = sum(job.seconds or 0 for job in batch.jobs)
    tiles = [
        ("Done", f"{counts['done']} of {total}", f"{counts['kept']} kept from before"),
        ("Failed", counts["failed"], ""),
        ("With warnings", doubtful, ""),
        ("Work", _duration(work), f"this run took {_duration(batch.seconds)}"),
    ]
    # What needs a look comes first.
    jobs = sorted(batch.jobs, key=lambda job: (job.status != "failed", not job.warnings))
    return render_page(
        Path(__file__).with_name("batch.html"),
        "Batch",
        batch.output.absolute().name,
        _verdict(counts, total, doubtful),
        tiles=tiles,
        jobs=[_shown(job) for job in jobs],
        results=RESULTS,
    )


def _verdict(counts: dict[str, int], total: int, doubtful: int) -> Verdict:
    if counts["pending"]:
        text = "If the batch is no longer running, run the same command again to resume it."
        return Verdict("caution", f"{counts['pending']} of {total} jobs still to do", text)
    if counts["failed"]:
        text = "Mend the causes below and run the same command again; finished jobs are kept."
        return Verdict("bad", f"{counts['failed']} of {total} jobs failed", text)
    if doubtful:
        return Verdict("caution", f"All jobs are done, {doubtful} with warnings")
    return Verdict("good", "All jobs are done")


def _shown(job: JobResult) -> dict[str, Any]:
    def link(name: str) -> str:
        return quote(f"{job.name}/{name}", errors="replace")

    done = job.status == "done"
    names = sorted((file.name for file in job.files), key=lambda name: not name.endswith(".html"))
    if (done or (job.status == "failed" and job.reason)) and (job.folder / LOG).exists():
        names.append(LOG)
    return {
        "job": job,
        "level": "bad" if job.error else "good" if done and not job.warnings else "caution",
        "picture": link(THUMBNAIL) if done and (job.folder / THUMBNAIL).exists() else None,
        "links": [(name, link(name)) for name in names],
        "inputs": ", ".join(path.name for path in job.inputs),
        "figures": [_figure(job, key) for key in job.figures if key != "units"],
        "time": "" if job.seconds is None else _duration(job.seconds),
    }


def _figure(job: JobResult, key: str) -> str:
    label, value = LABELS.get(key, key), job.figures[key]
    if key in SHARES:
        return f"{label} {value:.0%}"
    unit = job.figures.get("units", "") if key in LENGTHS else "px" * key.endswith("_px")
    return f"{label} {value if isinstance(value, int) else figures(value)} {unit}".strip()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"

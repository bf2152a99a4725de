from collections.abc import Iterator

import stereo
from cli.command import Command
from stereo.batches.options import BatchOptions

MOST_FAILURES_SHOWN = 10


def _rows(result: "stereo.Batch") -> Iterator[tuple[str, str]]:
    counts = result.counts
    if result.dry_run:
        for job in result.jobs:
            plan = {"done": "finished, kept", "failed": f"cannot start: {job.error}"}
            inputs = ", ".join(path.name for path in job.inputs)
            yield job.name, plan.get(job.status, f"{job.command} {inputs} ({job.reason})")
        yield "Plan", "{pending} to run, {done} kept, {failed} cannot start".format(**counts)
        return
    kept = f" ({counts['kept']} kept from before)" if counts["kept"] else ""
    yield "Done", f"{counts['done']} of {len(result.jobs)} jobs{kept}, in {result.seconds:.1f} s"
    for job in result.failed[:MOST_FAILURES_SHOWN]:
        yield "Failed", f"{job.name}: {job.error}"
    if (more := len(result.failed) - MOST_FAILURES_SHOWN) > 0:
        yield "Failed", f"{more} more"
    yield "Report", str(result.output / "index.html")


COMMAND = Command(
    "batch",
    BatchOptions,
    lambda **options: stereo.batch(**options),
    _rows,
    status=lambda result: int(bool(result.failed)),
)

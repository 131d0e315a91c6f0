"""The participant level: send out the images, and keep track of how each one ends."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from neurotpst.bids import derivative
from neurotpst.bids.datasets import Dataset
from neurotpst.bids.finding.atlases import own_segmentations
from neurotpst.bids.finding.images import OWN_ANATOMY, Image
from neurotpst.bids.participant.job import Job, Outcome, run_job
from neurotpst.bids.participant.processes import in_processes, share_cores
from neurotpst.errors import InputError, NeurotpstWarning
from neurotpst.options import OPTIONS
from neurotpst.runtime.cluster import WorkerLost, Workers
from neurotpst.runtime.messages import logger, progress


def denoise_images(
    images: list[Image],
    datasets: list[Dataset],
    output: Path,
    options: dict[str, Any],
    workers: Workers,
    *,
    nprocs: int | None,
    **switches: bool,
) -> list[tuple[Image, Outcome]]:
    """Denoise `images` into `output`. `options` are those of `denoise` that the user gave."""
    options = {name: _located(name, value) for name, value in options.items()}
    if workers.is_local:
        at_once, threads = share_cores(nprocs, options.get("n_jobs"), len(images))
    else:
        at_once = 1
        threads = options.get("n_jobs", 1)
    derivative.prepare_folder(output, datasets)
    options["n_jobs"] = threads
    jobs = [Job(image, output, options, **switches) for image in images]
    for job in jobs:
        if not job.sidecar.exists():
            message = "Its run is still going, or was stopped."
            derivative.log_problem(output, job.image.file, job.name, "unfinished", message)
    with ExitStack() as stack:
        # Each warning is given below instead, with the name of its image.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=NeurotpstWarning))
        if at_once == 1:
            return list(_record(workers.finish(run_job, jobs), len(jobs)))
        ended = stack.enter_context(closing(in_processes(run_job, jobs, at_once)))
        return list(_record(ended, len(jobs)))


def _located(name: str, value: Any) -> Any:
    """A file as an absolute path, since a worker has another working folder."""
    option = OPTIONS[name]
    if not option.is_file(value):
        return value
    if (name, value) == ("guide_img", OWN_ANATOMY) or own_segmentations({name: value}):
        return value
    if not Path(value).exists():
        raise InputError(f"The file {value}, given to {option.flag}, does not exist.")
    return Path(value).absolute()


def _record(ended: Iterator[tuple[Job, Any]], total: int) -> Iterator[tuple[Image, Outcome]]:
    progress("Images", 0, total)
    for done, (job, result) in enumerate(ended, 1):
        outcome = Outcome("failed", (str(result),)) if isinstance(result, WorkerLost) else result
        file = job.image.file
        if outcome.status == "failed":
            logger.error("error: %s: %s", file.path.name, outcome.messages[0])
            derivative.log_problem(
                job.output, file, job.name, "failed", outcome.messages[0], job.named
            )
        else:
            for message in outcome.messages:
                logger.warning("warning: %s: %s", file.path.name, message)
            logger.info("[%d/%d] %s: %s", done, total, file.path.name, outcome.status)
            derivative.clear_problem(job.output, job.name)
        progress("Images", done, total)
        yield job.image, outcome

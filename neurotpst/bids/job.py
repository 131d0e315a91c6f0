"""One image of a dataset, from its inputs to its outputs. This is what a worker runs."""

import hashlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from neurotpst.bids.images import Image
from neurotpst.bids.json_files import as_bytes, read_object
from neurotpst.bids.names import MAPS, sidecar_of
from neurotpst.bids.recon_filter import NoiseWidth, noise_width
from neurotpst.bids.sidecars import RECORD, map_sidecar
from neurotpst.errors import InputError, NeurotpstError
from neurotpst.image.denoise import denoise
from neurotpst.image.result import DenoiseResult
from neurotpst.imagefiles.scan import load_scan
from neurotpst.mesh.files import mesh_paths
from neurotpst.options import OPTIONS, Settings
from neurotpst.runtime.atomic import check_outputs, staged
from neurotpst.version import __version__


@dataclass(frozen=True)
class Job:
    """Denoise `image` into the dataset `output`, with the `options` that the user gave."""

    image: Image
    output: Path
    options: dict[str, Any]
    force: bool
    ignore_recon_filter: bool

    @property
    def sidecar(self) -> Path:
        """The output's sidecar. It is written last, so it shows that the job is done."""
        return self.output / sidecar_of(self.image.file.name.output("image"))


class Outcome(NamedTuple):
    """`status` is "denoised", "skipped" or "failed"; `messages` are the warnings or the cause.

    `noise_fwhm` is the width in mm that was taken from the sidecar, if one was.
    """

    status: str
    messages: tuple[str, ...] = ()
    noise_fwhm: tuple[float, ...] | None = None


def run_job(job: Job) -> Outcome:
    """Whatever goes wrong with one image must not stop the others."""
    try:
        return _run(job)
    except (NeurotpstError, OSError) as error:
        return Outcome("failed", (str(error),))
    except MemoryError:
        return Outcome("failed", ("Out of memory. Try --tile-size, or a lower --nprocs.",))
    except Exception as error:
        return Outcome("failed", (f"Unexpected {type(error).__name__}: {error}",))


def _run(job: Job) -> Outcome:
    image = job.image
    if image.twins:
        raise InputError(
            f"{image.file.path} and {image.twins[0].path} would have the same output. Remove one, "
            "or give each dataset its own output folder."
        )
    fields = image.sidecar()
    noise = _noise(job, fields)
    mask = {"mask_img": image.mask.path} if image.mask else {}
    options = {**mask, "noise_fwhm": noise.fwhm, **job.options}
    fingerprint = _fingerprint(image, fields, Settings(**options))
    if not job.force and _is_finished(job, fingerprint):
        return Outcome("skipped")
    result = denoise(image.file.path, **options)
    record: dict[str, Any] = result.sidecar | {
        "source": image.file.relative,
        "noise_fwhm_source": noise.reason,
        "fingerprint": fingerprint,
    }
    if image.mask and "mask_img" not in job.options:
        record["mask"]["source"] = image.mask.uri
    _save(job, result, fields, record)
    return Outcome(
        "denoised", tuple(result.warnings), None if "noise_fwhm" in job.options else noise.fwhm
    )


def _noise(job: Job, fields: dict[str, Any]) -> NoiseWidth:
    name = job.image.file.name
    if "noise_fwhm" in job.options:
        return NoiseWidth(job.options["noise_fwhm"], "--noise-fwhm")
    if name.suffix != "pet" or job.ignore_recon_filter:
        return NoiseWidth(None, "Estimated from the image")
    return noise_width(fields, name.entities)


def _fingerprint(image: Image, fields: dict[str, Any], settings: Settings) -> str:
    """Of all that shapes the outputs. Files count by content, so that a dataset may be moved."""
    described = settings.resolved().describe()
    for name, source in vars(settings).items():
        if isinstance(source, Path):
            is_mesh = OPTIONS[name].kind == "mesh"
            role = name.removesuffix("_img")
            described[name] = _digests(
                mesh_paths(source) if is_mesh else load_scan(source, role).paths
            )
    content = _digests([*load_scan(image.file.path).paths, *_asl_context(image)])
    facts = [__version__, image.file.uri, content, fields, described]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _digests(paths: list[Path]) -> list[str]:
    def digest(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return [digest(path) for path in paths]


def _is_finished(job: Job, fingerprint: str) -> bool:
    try:
        record = read_object(job.sidecar, "sidecar")[RECORD]
        files = [job.sidecar.with_name(name) for name in record["files"]]
        return record["fingerprint"] == fingerprint and all(f.stat().st_size for f in files)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _asl_context(image: Image) -> list[Path]:
    """The table that says which volumes are control and label, if there is one."""
    name = image.file.name
    datasets = filter(None, (image.raw, image.file.dataset) if name.suffix == "asl" else ())
    return [path for each in datasets for path in each.inherited(name, "aslcontext", ".tsv")][-1:]


def _save(job: Job, result: DenoiseResult, fields: dict[str, Any], record: dict[str, Any]) -> None:
    """Save as a plain run does, into a hidden folder, and give the files their BIDS names."""
    name, folder = job.image.file.name, job.sidecar.parent
    kinds = [*MAPS, "mask", "metrics", "report", "aslcontext"]
    paths = {kind: job.output / name.output(kind) for kind in kinds}
    sidecars = {kind: job.output / sidecar_of(name.output(kind)) for kind in MAPS}
    folder.mkdir(parents=True, exist_ok=True)
    possible = [*paths.values(), *sidecars.values()]
    check_outputs(possible, [job.image.file.path, *job.options.values()])
    with TemporaryDirectory(prefix=".neurotpst-", dir=folder) as hidden:
        saved = result.save(Path(hidden) / "run.nii.gz", report=True)
        for context in _asl_context(job.image):
            saved["aslcontext"] = shutil.copyfile(context, Path(hidden) / context.name)
        moves = {paths[kind]: saved[kind] for kind in kinds if kind in saved}
        described = {sidecars[kind]: kind for kind in MAPS if kind in saved}
        record["files"] = [path.name for path in (*moves, *described)]
        # All of an earlier run goes, its sidecar first, so that two runs are never mixed.
        with staged([*moves, *described], remove=reversed(possible)) as temporary:
            for path, written in moves.items():
                written.replace(temporary[path])
            for path, kind in described.items():
                temporary[path].write_bytes(as_bytes(map_sidecar(kind, job.image, fields, record)))

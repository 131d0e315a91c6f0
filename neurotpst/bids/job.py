"""One image of a dataset, from its inputs to its outputs. This is what a worker runs."""

import hashlib
import json
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from neurotpst.bids.advice import reworded
from neurotpst.bids.calibration import m0_files
from neurotpst.bids.datasets import File
from neurotpst.bids.frame_facts import FrameFacts, frame_facts
from neurotpst.bids.images import OWN_ANATOMY, Image
from neurotpst.bids.json_files import as_bytes, read_object
from neurotpst.bids.names import FRAME_TABLES, MAPS, OTHER_OUTPUTS, sidecar_of
from neurotpst.bids.recon_filter import NoiseWidth, noise_width
from neurotpst.bids.sidecars import RECORD, map_sidecar
from neurotpst.errors import InputError, NeurotpstError
from neurotpst.image.result import DenoiseResult
from neurotpst.image.run import run
from neurotpst.imagefiles.scan import load_scan
from neurotpst.mesh.files import mesh_paths
from neurotpst.noise.measure import WIDER_THAN_STATED
from neurotpst.options import OPTIONS, Settings
from neurotpst.runtime.atomic import check_outputs, hidden_folder, staged
from neurotpst.version import __version__
from neurotpst.volume.adaptive.network import WEIGHTS_VERSION

_FOR_MAGNITUDES = "rician", "non_negative"


@dataclass(frozen=True)
class Job:
    """Denoise `image` into the dataset `output`, with the `options` that the user gave."""

    image: Image
    output: Path
    options: dict[str, Any]
    force: bool
    ignore_recon_filter: bool
    save_noise: bool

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
    facts = frame_facts(image, load_scan(image.file.path).n_frames)
    noise, partners = _noise(job, facts.fields), _partners(job)
    options = {"noise_fwhm": noise.fwhm, **job.options}
    if options.get("guide_img") == OWN_ANATOMY:
        del options["guide_img"]
        facts.warnings += [] if image.guides else [_why_unguided(image)]
    if image.file.name.entities.get("part") in ("real", "imag"):
        dropped = [OPTIONS[name].flag for name in _FOR_MAGNITUDES if options.pop(name, None)]
        facts.warnings += [f"It holds signed data, so {flag} was left out." for flag in dropped]
    settings = Settings.from_keywords(options | {k: file.path for k, file in partners.items()})
    fingerprint = _fingerprint(job, partners, facts, settings)
    if not job.force and _is_finished(job, fingerprint):
        return Outcome("skipped")
    result = run(image.file.path, settings, kind=image.file.name.suffix)
    sidecars_width = None if "noise_fwhm" in job.options else noise.fwhm
    # In the result itself, so that its report and its sidecar say the same as the terminal.
    said = result._messages
    if sidecars_width is not None:
        # A sidecar names only the last filter, so noise that is wider than it is ordinary.
        said.notes += [text for text in said.warnings if text.endswith(WIDER_THAN_STATED)]
        said.warnings[:] = [text for text in said.warnings if text not in said.notes]
    for messages in (said.notes, said.warnings):
        messages[:] = reworded(messages, width_is_sidecars=sidecars_width is not None)
    said.warnings += facts.warnings
    record: dict[str, Any] = result.sidecar | {
        "source": image.file.relative,
        "noise_fwhm_source": noise.reason,
        "fingerprint": fingerprint,
    }
    if "mask_img" in partners:
        record["mask"]["source"] = partners["mask_img"].uri
    _save(job, result, partners, facts, record)
    return Outcome("denoised", tuple(result.warnings), sidecars_width)


def _partners(job: Job) -> dict[str, File]:
    """The image's own mask and guide, where it has them and they are wanted, by setting."""
    masks = () if "mask_img" in job.options else job.image.masks
    guides = job.image.guides if job.options.get("guide_img") == OWN_ANATOMY else ()
    for files, role, way_out in (
        (masks, "mask", "Remove one, name one after the image, or give --mask"),
        (
            guides,
            "guide",
            "Choose in the section t1w of a --bids-filter-file, or give --guide FILE",
        ),
    ):
        if len(files) > 1:
            names = " and ".join(str(file.path) for file in files)
            raise InputError(f"{names} fit equally well as its {role}. {way_out}.")
    return {name: each[0] for name, each in (("mask_img", masks), ("guide_img", guides)) if each}


def _why_unguided(image: Image) -> str:
    if image.file.name.suffix == "T1w":
        return "It was fitted without a guide, since a T1w cannot guide itself."
    return (
        "It was fitted without a guide: its subject has no desc-preproc T1w in the same space. "
        "Check --derivatives, and that the image has been registered to the T1w or to a template."
    )


def _noise(job: Job, fields: dict[str, Any]) -> NoiseWidth:
    name = job.image.file.name
    if "noise_fwhm" in job.options:
        return NoiseWidth(job.options["noise_fwhm"], "--noise-fwhm")
    if name.suffix != "pet" or job.ignore_recon_filter:
        return NoiseWidth(None, "Estimated from the image")
    return noise_width(fields, name.entities)


def _fingerprint(job: Job, partners: dict[str, File], facts: FrameFacts, settings: Settings) -> str:
    """Of all that shapes the outputs. Files count by content, so that a dataset may be moved."""
    image, described = job.image, settings.resolved().describe()
    for name, source in vars(settings).items():
        if isinstance(source, Path):
            is_mesh = OPTIONS[name].kind == "mesh"
            role = name.removesuffix("_img")
            described[name] = _digests(
                mesh_paths(source) if is_mesh else load_scan(source, role).paths
            )
    sources = [file.uri for file in (image.file, *partners.values())]
    content = _digests(load_scan(image.file.path).paths + [m0.path for m0 in [facts.m0_scan] if m0])
    # A warning counts by being there, since it may name a path.
    carried = [facts.fields, facts.tables, len(facts.warnings)]
    everything = [
        __version__,
        WEIGHTS_VERSION,
        sources,
        content,
        carried,
        described,
        job.save_noise,
    ]
    return hashlib.sha256(json.dumps(everything, sort_keys=True).encode()).hexdigest()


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


def _save(
    job: Job,
    result: DenoiseResult,
    partners: dict[str, File],
    facts: FrameFacts,
    record: dict[str, Any],
) -> None:
    """Save as a plain run does, into a hidden folder, and give the files their BIDS names."""
    image, name, folder = job.image.file, job.image.file.name, job.sidecar.parent
    paths = {kind: job.output / name.output(kind) for kind in (*MAPS, *OTHER_OUTPUTS)}
    tables = {(t, k): job.output / name.frame_table(t, k) for t in FRAME_TABLES for k in MAPS}
    sidecars = {kind: job.output / sidecar_of(name.output(kind)) for kind in MAPS}
    folder.mkdir(parents=True, exist_ok=True)
    m0 = m0_files(image, facts.m0_scan) if facts.m0_scan else {}
    copies = {job.output / path: content for path, content in m0.items()}
    possible = [*paths.values(), *tables.values(), *copies, *sidecars.values()]
    check_outputs(possible, [image.path, *job.options.values()])
    with ExitStack() as cleanup:
        hidden = hidden_folder(folder)
        cleanup.callback(shutil.rmtree, hidden, ignore_errors=True)
        noise = hidden / "noise.nii.gz" if job.save_noise else None
        saved = result.save(hidden / "run.nii.gz", report=True, noise=noise)
        moves = {paths[kind]: path for kind, path in saved.items() if kind != "sidecar"}
        maps = [kind for kind in MAPS if kind in saved]
        texts = {tables[t, k]: text.encode() for t, text in facts.tables.items() for k in maps}
        texts |= copies
        record["files"] = [path.name for path in (*moves, *texts, *(sidecars[k] for k in maps))]
        for kind in maps:
            texts[sidecars[kind]] = as_bytes(
                map_sidecar(kind, image, partners, facts.fields, record)
            )
        # All of an earlier run goes, its sidecar first, so that two runs are never mixed.
        with staged([*moves, *texts], remove=reversed(possible)) as temporary:
            for path, written in moves.items():
                written.replace(temporary[path])
            for path, content in texts.items():
                temporary[path].write_bytes(content)

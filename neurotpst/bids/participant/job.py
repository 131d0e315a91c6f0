"""One image of a dataset, from its inputs to its outputs. This is what a worker runs."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from neurotpst.bids.datasets import DESCRIPTION, File
from neurotpst.bids.finding.images import OWN_ANATOMY, Image
from neurotpst.bids.names import Name, sidecar_of
from neurotpst.bids.participant.frame_facts import FrameFacts, frame_facts
from neurotpst.bids.participant.recon_filter import NoiseWidth, noise_width
from neurotpst.bids.participant.saving import Destination, save
from neurotpst.errors import InputError, NeurotpstError
from neurotpst.files.json_files import read_object
from neurotpst.files.ledger import RECORD, Ledger, checksum
from neurotpst.files.privacy import without_folders
from neurotpst.image.run import run
from neurotpst.imagefiles.scan import load_scan
from neurotpst.mesh.files import mesh_paths
from neurotpst.metadata.region_names import NAME_TABLES
from neurotpst.metadata.sidecar import Sidecar, files_beside
from neurotpst.options import OF_ONE_IMAGE, OPTIONS, Settings
from neurotpst.report.wording import by_frame
from neurotpst.runtime.messages import without_advice_on
from neurotpst.version import __version__
from neurotpst.volume.steering.network import WEIGHTS_VERSION

_FOR_MAGNITUDES = "rician", "non_negative"
_OF_AN_ATLAS = "atlas_img", "atlas_names", "composites", "suvr_region"
_ESTIMATED = "Estimated from the image"
_TO_CHOOSE = {
    "mask_img": "Remove one, name one after the image, or give --mask",
    "guide_img": "Choose in the section t1w of a --bids-filter-file, or give --guide FILE",
    "atlas_img": "Name more entities, as in --atlas atlas-NAME_scale-100, or give --atlas FILE",
    "labels_img": "Name more entities, as in --labels atlas-NAME_scale-100, or give --labels FILE",
}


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
    def name(self) -> Name:
        """What the outputs are named after. A corrected image lies beside the uncorrected one."""
        return self.image.file.name.corrected("psf" in self.options)

    @property
    def sidecar(self) -> Path:
        """The output's sidecar. It is written last, so it shows that the job is done."""
        return self.output / sidecar_of(self.name.output("image"))

    @property
    def named(self) -> list[Path]:
        """A file in each place whose files a message about this job may name."""
        image = self.image
        given = [value for value in self.options.values() if isinstance(value, Path)]
        partners = [
            *image.twins,
            *image.masks,
            *image.guides,
            *chain(*image.segmentations.values()),
        ]
        raw = [image.raw.root / DESCRIPTION] if image.raw else []
        return [*(file.path for file in (image.file, *partners)), *raw, *given]


class Outcome(NamedTuple):
    """`status` is "denoised", "skipped" or "failed"; `messages` are the warnings or the cause."""

    status: str
    messages: tuple[str, ...] = ()


def run_job(job: Job) -> Outcome:
    """Whatever goes wrong with one image must not stop the others."""
    try:
        return _run(job)
    except (NeurotpstError, OSError) as error:
        return Outcome("failed", (str(error),))
    except MemoryError:
        return Outcome("failed", ("Out of memory. Try a lower --nprocs, or a smaller mask.",))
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
    noise = _noise(job, facts.fields)
    partners = _partners(job)
    settings = _settings(job, partners, facts)
    fingerprints = _fingerprints(job, partners, facts, settings)
    earlier = _finished(job)
    if not job.force and earlier.get("fingerprint") == fingerprints["fingerprint"]:
        return Outcome("skipped")
    ledger = Ledger.read(job.sidecar)
    if job.sidecar.parent.is_dir():
        # So that a refusal need not wait for the fit.
        ledger.claim([job.output / job.name.output("image")], force=job.force)
    sidecar = Sidecar(image.file.name.suffix, facts.fields, noise.fwhm, facts.volume_types)
    withheld = (*OF_ONE_IMAGE, "noise_fwhm") if noise.fwhm else OF_ONE_IMAGE
    with without_advice_on(withheld):
        result = run(image.file.path, settings, sidecar)
    # In the result itself, so that its report and its sidecar say the same as the terminal.
    result._messages.warnings += [without_folders(text, job.named) for text in facts.warnings]
    record: dict[str, Any] = result._record | {"source": image.file.relative, **fingerprints}
    is_given = any(model["source"] == "given" for model in by_frame(record["noise_model"]))
    is_unused = noise.fwhm and not is_given
    record["noise_fwhm_source"] = _ESTIMATED if is_unused else noise.reason
    if "mask_img" in partners:
        record["mask"]["source"] = partners["mask_img"].uri
    is_same_fit = earlier.get("fit_fingerprint") == fingerprints["fit_fingerprint"]
    destination = Destination(job.output, job.name, ledger, is_same_fit, job.force)
    save(image.file, result, partners, facts, record, job.save_noise, destination)
    return Outcome("denoised", tuple(result.warnings))


def _settings(job: Job, partners: dict[str, File], facts: FrameFacts) -> Settings:
    """The user's, without what cannot apply to this image, which joins the `facts`' warnings."""
    image = job.image
    options = dict(job.options)
    if options.get("guide_img") == OWN_ANATOMY:
        del options["guide_img"]
        facts.warnings += [] if image.guides else [_why_unguided(image)]
    if image.segmentations.get("labels_img") == ():
        # Without it the image would be treated otherwise than the rest of its cohort.
        raise InputError(f"Its subject has no {options['labels_img']}_dseg in the same space.")
    if "psf" in options and "pvc" in image.file.name.entities:
        raise InputError(
            "Its name says that it is corrected for partial volume already. Leave out --psf, or "
            'select "pvc": null in a --bids-filter-file.'
        )
    if image.segmentations.get("atlas_img") == ():
        atlas = options["atlas_img"]
        options = {name: value for name, value in options.items() if name not in _OF_AN_ATLAS}
        facts.warnings.append(
            f"It has no table of regions: its subject has no {atlas}_dseg in the same space."
        )
    if atlas_file := partners.get("atlas_img"):
        tables = atlas_file.dataset.inherited(atlas_file.name, "dseg", ".tsv")
        options.setdefault("atlas_names", tables[-1] if tables else None)
    if image.file.name.entities.get("part") in ("real", "imag"):
        dropped = [OPTIONS[name].flag for name in _FOR_MAGNITUDES if options.pop(name, None)]
        facts.warnings += [f"It holds signed data, so {flag} was left out." for flag in dropped]
    options |= {name: file.path for name, file in partners.items()}
    return Settings(**options)


def _partners(job: Job) -> dict[str, File]:
    """The image's own mask, guide and segmentations that it has and that are wanted, by setting."""
    image = job.image
    masks = () if "mask_img" in job.options else image.masks
    found = {"mask_img": masks, "guide_img": image.guides, **image.segmentations}
    for name, files in found.items():
        if len(files) > 1:
            names = " and ".join(str(file.path) for file in files)
            role = name.removesuffix("_img")
            raise InputError(f"{names} fit equally well as its {role}. {_TO_CHOOSE[name]}.")
    return {name: files[0] for name, files in found.items() if files}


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
        return NoiseWidth(None, "--noise-fwhm")
    if name.suffix != "pet" or job.ignore_recon_filter:
        return NoiseWidth(None, _ESTIMATED)
    return noise_width(fields, name.entities)


def _fingerprints(
    job: Job, partners: dict[str, File], facts: FrameFacts, settings: Settings
) -> dict[str, str]:
    """Of all that shapes the outputs, and the fit alone. Files count by content, and may move."""
    image = job.image
    described = settings.resolved().describe()
    for name, source in vars(settings).items():
        if isinstance(source, Path):
            kind = OPTIONS[name].kind
            role = name.removesuffix("_img")
            paths = load_scan(source, role).paths if kind in ("image", "level") else [source]
            paths += files_beside(source, NAME_TABLES) if role == "atlas" else []
            described[name] = list(map(checksum, mesh_paths(source) if kind == "mesh" else paths))
    scans = load_scan(image.file.path).paths + ([facts.m0_scan.path] if facts.m0_scan else [])
    content = list(map(checksum, scans))
    of_atlas = [described.pop(name) for name in _OF_AN_ATLAS]
    fit = [__version__, WEIGHTS_VERSION, content, facts.fields, described, job.ignore_recon_filter]
    sources = [file.uri for file in (image.file, *partners.values())]
    # A warning counts by being there, since it may name a path.
    whole = [fit, of_atlas, sources, facts.tables, len(facts.warnings), job.save_noise]
    return {
        key: hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
        for key, parts in (("fingerprint", whole), ("fit_fingerprint", fit))
    }


def _finished(job: Job) -> dict[str, Any]:
    """The record of an earlier run, if all of its files are there."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        record = read_object(job.sidecar, "sidecar")[RECORD]
        if all(job.sidecar.with_name(name).stat().st_size for name in record["files"]):
            return dict(record)
    return {}

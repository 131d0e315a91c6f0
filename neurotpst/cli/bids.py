"""`neurotpst-bids`, the BIDS App."""

import argparse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neurotpst.bids.datasets import Dataset, open_datasets
from neurotpst.bids.finding.atlases import check_segmentations, own_segmentations
from neurotpst.bids.finding.images import OWN_ANATOMY, Image, find_images
from neurotpst.bids.finding.selection import LABELS, Selection, read_filters
from neurotpst.bids.names import MODALITIES
from neurotpst.cli.arguments import Parser, add_options, given_options
from neurotpst.cli.display import closing_line
from neurotpst.cli.main import exit_status
from neurotpst.errors import InputError, NeurotpstError
from neurotpst.options import FORCE_HELP, OF_ONE_IMAGE, OPTIONS, Settings
from neurotpst.version import __version__

# What BIDS Apps call these options. The usual flags work too.
_APP_FLAGS = {"n_jobs": "--omp-nthreads", "random_state": "--random-seed"}
# The word with which each of these options asks for every image's own file, and what that is.
OWN_FILES = {
    "guide_img": (OWN_ANATOMY, "each subject's preprocessed T1w"),
    "atlas_img": ("seg-NAME|atlas-NAME", "each subject's dseg with that entity"),
    "labels_img": ("seg-NAME|atlas-NAME", "each subject's dseg with that entity"),
}


def build_parser() -> argparse.ArgumentParser:
    """The App's parser. Building it imports no numerical library."""
    parser = Parser(
        prog="neurotpst-bids",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR participant|group [options]",
        description="Denoise the PET or MRI images of a BIDS dataset with penalized splines. Each "
        "image takes its own brain mask if it has one, and otherwise an automatic one.",
    )
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", help="A raw dataset, or one such as PETPrep writes.")
    add("output_dir", metavar="OUTPUT_DIR", help="The derivative dataset to write or add to.")
    add(
        "analysis_level",
        choices=("participant", "group"),
        help="'participant' denoises; 'group' then writes the cohort's table and page.",
    )
    add("--version", action="version", version=f"neurotpst {__version__}")
    add("-q", "--quiet", action="store_true", help="Show only warnings and errors.")
    _add_selection(parser.add_argument_group("which images"))
    left_out = (*OF_ONE_IMAGE, *_APP_FLAGS, *OWN_FILES)
    groups = add_options(parser, [name for name in OPTIONS if name not in left_out])
    for name, (word, meaning) in OWN_FILES.items():
        option = OPTIONS[name]
        text = f"{option.help} '{word}' is {meaning} in the image's space."
        groups[option.group].add_argument(option.flag, dest=name, metavar=f"FILE|{word}", help=text)
    helps = {"n_jobs": "Threads for each image (default: its share of the cores)."}
    for name, flag in _APP_FLAGS.items():
        option = OPTIONS[name]
        groups[option.group].add_argument(
            flag, option.flag, dest=name, metavar="N", help=helps.get(name, option.help)
        )
    groups["noise"].add_argument(
        "--ignore-recon-filter",
        action="store_true",
        help="Do not fall back on the PET sidecar's filter where a mask is too small to show its "
        "noise.",
    )
    groups["output"].add_argument(
        "--save-noise",
        action="store_true",
        help="Also write the noise's SD in each voxel, as desc-tpstNoise.",
    )
    groups["running"].add_argument(
        "--nprocs",
        "--n_cpus",
        "--n-cpus",
        type=int,
        metavar="N",
        help="Cores to use in all, on several images at once. By default one image at a time has "
        "every core.",
    )
    groups["running"].add_argument(
        "--force", action="store_true", help=f"Denoise again what is finished. {FORCE_HELP}"
    )
    return parser


def _add_selection(group: Any) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    for name, key in LABELS.items():
        group.add_argument(
            f"--{name}-label",
            f"--{name}_label",
            metavar="LABEL",
            help=f"Only images with one of these {name} labels, with or without '{key}-'.",
            **several,
        )
    group.add_argument(
        "--skip-absent-participants",
        action="store_true",
        help="Warn, and do not stop, when a participant has no such image. For job arrays.",
    )
    group.add_argument(
        "--modality", choices=tuple(MODALITIES), help="What to denoise (default: pet).", **several
    )
    group.add_argument(
        "--bids-filter-file",
        metavar="FILE",
        help="JSON that gives, for each modality, the values that its entities may have.",
    )
    group.add_argument(
        "--derivatives",
        metavar="PATH",
        help="Derivative datasets, as PATH or NAME=PATH. Their preprocessed images take the place "
        "of the raw ones, and their brain masks are used.",
        **several,
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the App, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    return exit_status(lambda: _run(arguments), quiet=arguments.quiet)


def _run(arguments: argparse.Namespace) -> None:
    options = given_options(arguments)
    if "psf" in options and "atlas_img" in own_segmentations(options):
        options.setdefault("labels_img", options["atlas_img"])
    Settings(**options)
    if arguments.nprocs is not None and (arguments.nprocs < 1 or "scheduler" in options):
        raise InputError("--nprocs must be 1 or more, and does not go with --scheduler.")
    if not arguments.output_dir:
        raise InputError("OUTPUT_DIR is empty. Give a folder's name.")
    filter_file = arguments.bids_filter_file
    selection = Selection(
        arguments.modality or ("pet",),
        {name: getattr(arguments, f"{name}_label") or () for name in LABELS},
        {} if filter_file is None else read_filters(Path(filter_file)),
    )
    datasets = open_datasets(arguments.bids_dir, arguments.derivatives or ())
    output = Path(arguments.output_dir).resolve()
    if arguments.analysis_level == "group":
        summary = _group(datasets, output, selection, arguments.force)
    else:
        summary = _participant(datasets, output, selection, options, arguments)
    if not arguments.quiet:
        closing_line(summary)


def _group(datasets: list[Dataset], output: Path, selection: Selection, force: bool) -> str:
    from neurotpst.bids.group.cohort import tally
    from neurotpst.bids.group.run import PAGE, REGIONS, TABLE, summarise

    rows = summarise(datasets, output, selection, force)
    tables = f"{TABLE} and {REGIONS}" if any(row.regions for row in rows) else TABLE
    return f"Wrote {output / PAGE} (with {tables}). {tally(rows)}"


def _participant(
    datasets: list[Dataset],
    output: Path,
    selection: Selection,
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> str:
    from neurotpst.runtime.cluster import connect

    # First, because indexing a large dataset takes long.
    with connect(options.pop("scheduler", None)) as workers:
        with_guides = options.get("guide_img") == OWN_ANATOMY
        images = find_images(datasets, selection, with_guides, own_segmentations(options))
        names = [image.file.name for image in images]
        if arguments.skip_absent_participants and selection.values("participant"):
            selection.warn_of_absent_participants(names)
        else:
            selection.check_found(names, " or ".join(str(dataset.root) for dataset in datasets))
        if not images:
            return "There is nothing to denoise."
        check_segmentations(options, images)

        from neurotpst.bids.participant.run import denoise_images

        keys = "nprocs", "force", "ignore_recon_filter", "save_noise"
        how = {key: getattr(arguments, key) for key in keys}
        return _summary(denoise_images(images, datasets, output, options, workers, **how), output)


def _summary(ended: list[tuple[Image, Any]], output: Path) -> str:
    counts = Counter(outcome.status for _, outcome in ended)
    summary = (
        f"{counts['denoised']} denoised and {counts['skipped']} already finished, in {output}."
    )
    if failed := {i.file.name.folder.parts[0] for i, end in ended if end.status == "failed"}:
        raise NeurotpstError(
            f"{counts['failed']} of {len(ended)} images failed, in {', '.join(sorted(failed))}. "
            + summary
        )
    return summary

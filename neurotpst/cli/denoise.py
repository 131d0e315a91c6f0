"""`neurotpst denoise`."""

import argparse
from pathlib import Path
from typing import Any

from neurotpst.cli.arguments import add_force, add_options, given_options
from neurotpst.cli.display import closing_line
from neurotpst.options import Settings


def add_parser(subparsers: Any) -> None:
    """Declare the command."""
    parser = subparsers.add_parser(
        "denoise",
        help="Denoise a volume or a series.",
        description="Denoise a PET or MRI volume or series. Nothing needs tuning. Beside "
        "OUT.nii.gz go OUT.json, which records the run, and OUT_metrics.tsv.",
        usage="%(prog)s IMAGE -o OUT.nii.gz [--mask FILE|auto|mni152] [options]",
    )
    parser.add_argument("image", metavar="IMAGE", help="NIfTI, Analyze, MGZ, MINC or ECAT 7.")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT.nii.gz", help="The denoised image."
    )
    output = add_options(parser)["output"]
    output.add_argument("--report", action="store_true", help="Also write OUT_report.html.")
    output.add_argument(
        "--save-noise", metavar="FILE", help="Also write the noise's SD in each voxel, as NIfTI."
    )
    output.add_argument("--save-spline", metavar="FILE.npz", help="Also write the fitted spline.")
    add_force(output)


def run(arguments: argparse.Namespace) -> None:
    """Check the options and the outputs, and only then start the work."""
    settings = Settings(**given_options(arguments))
    asked = {"spline": arguments.save_spline, "noise": arguments.save_noise}
    extras = {"report": arguments.report, "force": arguments.force, **asked}

    from neurotpst.imagefiles.outputs import plan_outputs

    plan_outputs(arguments.output, settings, [arguments.image], **extras)

    from neurotpst.image.run import run as run_on

    result = run_on(arguments.image, settings)
    files = result.save(arguments.output, **extras)
    if not arguments.quiet:
        closing_line(_summary(result.sidecar, files))


def _summary(sidecar: dict[str, Any], files: dict[str, Path]) -> str:
    from neurotpst.report.wording import amount_of_smoothing

    beside = ", ".join(
        str(path) if kind in ("spline", "noise") else path.name
        for kind, path in files.items()
        if kind != "image"
    )
    return (
        f"Wrote {files['image']} (with {beside}). {sidecar['mask']['n_voxels']:,} voxels were "
        f"smoothed {amount_of_smoothing(sidecar)}."
    )

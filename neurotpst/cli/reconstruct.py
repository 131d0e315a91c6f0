"""``neurotpst reconstruct``: draw a stored spline as an image."""

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from neurotpst.cli.arguments import add_force
from neurotpst.cli.display import closing_line
from neurotpst.errors import InputError
from neurotpst.options import OPTIONS

_VOXEL_SIZE = replace(OPTIONS["cell_size"], flag="--voxel-size", name="voxel_size")


def add_parser(subparsers: Any) -> None:
    """Add the command and its options."""
    parser = subparsers.add_parser(
        "reconstruct",
        help="Draw a stored spline as an image, at any resolution.",
        description="Draw a spline that --save-spline stored. With no option, the result is the "
        "image that denoise wrote, inside its mask.",
    )
    parser.add_argument("spline", metavar="FIT.npz", type=Path, help="The stored spline.")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT.nii.gz", help="The image to write."
    )
    grid = parser.add_mutually_exclusive_group()
    grid.add_argument("--voxel-size", metavar="MM", help="Draw with cubic voxels of this edge.")
    grid.add_argument("--like", metavar="IMAGE", help="Draw on the grid of this image.")
    parser.add_argument(
        "--derivative",
        metavar="x|y|z|xy|...|magnitude",
        help="Draw the derivative along these world axes, per mm, or the gradient's length.",
    )
    parser.add_argument(
        "--outside",
        choices=("zero", "nan"),
        default="zero",
        help="What the image holds outside the mask (default: zero).",
    )
    add_force(parser)


def run(arguments: argparse.Namespace) -> None:
    """Draw the spline and write the image."""
    from neurotpst.image.reconstruct import draw
    from neurotpst.imagefiles.outputs import claim_outputs, nifti_path
    from neurotpst.imagefiles.regrid import choose_layout
    from neurotpst.imagefiles.scan import load_scan
    from neurotpst.spline.spline import Spline

    output = nifti_path(arguments.output)
    voxel_size = _VOXEL_SIZE.parse(arguments.voxel_size)
    like = None if arguments.like is None else load_scan(arguments.like, "--like image")
    inputs = [arguments.spline, *(like.paths if like else [])]
    outputs = claim_outputs({"image": output}, inputs, arguments.force)
    spline = Spline.from_filename(arguments.spline)
    derivatives = _derivatives(arguments.derivative, spline.degree)
    outside = float("nan") if arguments.outside == "nan" else 0.0
    try:
        layout = choose_layout(spline, voxel_size, like)
        with outputs.ledger.writing([output], stale=outputs.stale) as temporary:
            layout.write(temporary[output], draw(spline, layout.grid, derivatives, outside))
    except InputError as error:
        raise InputError(f"{arguments.spline} cannot be drawn. {error}") from error
    if not arguments.quiet:
        closing_line(f"Wrote {output} ({' × '.join(map(str, layout.shape))})")


def _derivatives(text: str | None, degree: int) -> list[tuple[int, ...]]:
    if text is None:
        return [(0, 0, 0)]
    if text.lower() == "magnitude":
        return [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
    if not re.fullmatch(f"[xyz]{{1,{degree}}}", text.lower()):
        raise InputError(
            f"--derivative must be 'magnitude', or the letters x, y and z, at most {degree} for "
            f"this spline of degree {degree}; got {text!r}."
        )
    return [tuple(text.lower().count(axis) for axis in "xyz")]

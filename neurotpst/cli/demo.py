"""`neurotpst demo`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurotpst.cli.arguments import add_force
from neurotpst.cli.display import closing_line
from neurotpst.errors import InputError
from neurotpst.files.ledger import Ledger
from neurotpst.runtime.messages import progress

if TYPE_CHECKING:
    from neurotpst.simulate.phantom import Phantom

_IMAGES = ("truth", "noisy", "mask", "gaussian")
_RESULT = "denoised.nii.gz"
_PICTURE = "comparison.png"


def add_parser(subparsers: Any) -> None:
    """Declare the command."""
    parser = subparsers.add_parser(
        "demo",
        help="Denoise a simulated PET scan, beside a Gaussian.",
        description="Scan a head made from nilearn's bundled templates in a simulated PET scanner, "
        "reconstruct it, denoise it, and print the error before and after beside the best "
        "Gaussian's. It needs no network.",
    )
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="Where the images go.")
    add_force(parser)


def run(arguments: argparse.Namespace) -> None:
    """Write the images and one picture, and print the errors."""
    folder = arguments.folder
    paths = {name: folder / f"{name}.nii.gz" for name in _IMAGES}
    files = [*paths.values(), folder / _PICTURE]
    ledger = _prepare(folder, files, arguments.force)

    from neurotpst.image.denoise import denoise
    from neurotpst.simulate.anatomy import template_head
    from neurotpst.simulate.scanner import fdg_scan

    progress("Scanning and reconstructing a head")
    brain = fdg_scan(template_head(person=1))
    progress("Tuning a Gaussian on the truth")
    fwhm, gaussian = brain.best_gaussian()
    result = denoise(
        brain.image(brain.noisy), brain.image(brain.mask), reference_img=brain.image(brain.truth)
    )
    versions: dict[str, Any] = {
        "Reconstructed scan": brain.noisy,
        f"Best Gaussian, {fwhm:.1f} mm": gaussian,
        "neurotpst, no option": result.img.get_fdata(),
    }
    with ledger.writing(files) as temporary:
        volumes: tuple[Any, ...] = (brain.truth, brain.noisy, brain.mask, gaussian)
        for path, volume in zip(paths.values(), volumes, strict=True):
            brain.image(volume).to_filename(temporary[path])
        _draw(brain, versions, temporary[folder / _PICTURE])
        result.save(folder / _RESULT, force=arguments.force)
    table = "".join(f"  {name:<26}{brain.rmse(volume):.4f}\n" for name, volume in versions.items())
    closing_line(f"Error (RMSE) to the truth, whose mean is 1:\n{table}Look at {folder / _PICTURE}")


def _prepare(folder: Path, files: list[Path], force: bool) -> Ledger:
    """The demo's files have common names, and must not replace a user's own."""
    from neurotpst.imagefiles.outputs import plan_outputs
    from neurotpst.options import Settings

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
    ledger = Ledger.read(folder / "demo.json")
    ledger.claim(files, force=force)
    plan_outputs(folder / _RESULT, Settings(mask_img=folder / "mask.nii.gz"), [], force=force)
    return ledger


def _draw(brain: "Phantom", versions: dict[str, Any], path: Path) -> None:
    from nibabel.affines import voxel_sizes

    from neurotpst.report.slices import comparison

    progress("Drawing")
    titled = {f"{name}: RMSE {brain.rmse(volume):.3f}": volume for name, volume in versions.items()}
    figure = comparison({"Truth": brain.truth, **titled}, brain.mask, voxel_sizes(brain.affine))
    figure.savefig(path, dpi=100)

"""`denoise`, the way in from Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from neurotpst.image.keywords import takes_options
from neurotpst.image.result import DenoiseResult
from neurotpst.image.run import run
from neurotpst.imagefiles.scan import ImageLike, ScanLike
from neurotpst.mesh.files import MeshLike
from neurotpst.options import Settings
from neurotpst.runtime.atomic import StrPath
from neurotpst.runtime.cluster import Scheduler


@takes_options
def denoise(
    img: ScanLike,
    mask_img: ImageLike | None = "auto",
    *,
    fwhm: float | Sequence[float] | None = None,
    penalty: float | Literal["gcv", "block-cv"] | None = None,
    adaptive: bool = True,
    shared_penalty: bool = False,
    series: Literal["auto", "joint", "separate"] = "auto",
    guide_img: ImageLike | None = None,
    non_negative: bool = False,
    noise_fwhm: float | Sequence[float] | None = None,
    replicate_img: ScanLike | None = None,
    rician: bool | float | None = None,
    missing_img: ScanLike | None = None,
    n_bootstrap: int = 0,
    confidence: float | None = None,
    random_state: int = 0,
    preset: Literal["paper"] | None = None,
    degree: int | None = None,
    smoothness: int | Literal["soft"] | None = None,
    labels_img: ImageLike | None = None,
    cell_size: float | None = None,
    n_tetrahedra: int | Literal["auto"] | None = None,
    mesh: MeshLike | None = None,
    mesher: Literal["lattice", "surface", "iso2mesh"] | None = None,
    outside: Literal["zero", "keep", "nan"] = "zero",
    reference_img: ScanLike | None = None,
    atlas_img: ImageLike | None = None,
    atlas_names: StrPath | None = None,
    suvr_region: int | str | Sequence[int | str] | None = None,
    n_jobs: int = -1,
    scheduler: Scheduler | None = None,
    tile_size: int | None = None,
    verbose: int = 0,
) -> DenoiseResult:
    """Denoise a volume, or a series, inside a mask. No argument but the image is needed.

    Values outside the mask have no effect on the result. An image is a path or a nibabel image,
    and a series may also be a list of 3D ones. None means "not given".

    Parameters
    ----------
    img : path, nibabel image, or list of 3D images
        The volume or the series.
    {options}

    Returns
    -------
    DenoiseResult

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(5, 1, (12, 12, 12))
    >>> img, mask = (nib.Nifti1Image(a, np.eye(4)) for a in (noisy, np.ones_like(noisy)))
    >>> bool(denoise(img, mask).img.get_fdata().std() < 0.2)
    True
    """
    options = dict(locals())
    return run(options.pop("img"), Settings(**options))

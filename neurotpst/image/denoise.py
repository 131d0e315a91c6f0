"""`denoise`, the way in from Python."""

from typing import Any

from neurotpst.image.result import DenoiseResult
from neurotpst.image.run import run
from neurotpst.options import Settings


def denoise(img: Any, mask_img: Any = "auto", **settings: Any) -> DenoiseResult:
    """Denoise a volume, or each frame of a series, inside a mask.

    Parameters
    ----------
    img : path, nibabel image, or list of 3D images
    mask_img : path, nibabel image, "auto" or "mni152"
        The voxels to fit. Values outside them have no effect on the result.
    **settings
        The command line's options under their Python names, such as ``fwhm`` (mm),
        ``noise_fwhm`` (mm), ``guide_img``, ``n_bootstrap`` and ``random_state``. The manual's
        API page lists them all. None is needed.

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(5, 1, (12, 12, 12))
    >>> img, mask = (nib.Nifti1Image(a, np.eye(4)) for a in (noisy, np.ones_like(noisy)))
    >>> bool(denoise(img, mask).img.get_fdata().std() < 0.2)
    True
    """
    return run(img, Settings.from_keywords({"mask_img": mask_img, **settings}))

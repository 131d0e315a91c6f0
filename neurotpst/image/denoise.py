"""`denoise`, the way in from Python."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import wraps
from inspect import cleandoc, signature
from textwrap import fill
from typing import Literal, ParamSpec, TypeVar

from neurotpst.errors import InputError
from neurotpst.files.atomic import StrPath
from neurotpst.image.result import DenoiseResult
from neurotpst.image.run import run
from neurotpst.imagefiles.scan import ImageLike, ScanLike
from neurotpst.mesh.files import MeshLike
from neurotpst.options import OPTIONS, Option, Settings
from neurotpst.runtime.cluster import Scheduler

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_INDENT = "    "


def takes_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Put each option's help at ``{options}`` in the docstring, and catch misspelt keywords."""
    names = list(signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in names):
            near = get_close_matches(name, names, n=1, cutoff=0.5)
            hint = f"Did you mean {near[0]}?" if near else f"They are: {', '.join(names)}."
            raise InputError(f"There is no setting called {name}. {hint}")
        return function(*arguments, **keywords)

    entries = "\n".join(map(_entry, OPTIONS.values()))
    checked.__doc__ = cleandoc(function.__doc__ or "").replace("{options}", entries)
    return checked


def _entry(option: Option) -> str:
    meaning = option.help
    if option.kind == "switch":
        meaning = f"If {not option.default}: {meaning[0].lower()}{meaning[1:]}"
    if option.flag:
        meaning += f" The command's flag is {option.flag}."
    meaning = re.sub(r"--[a-z-]+", r"``\g<0>``", meaning)
    text = fill(
        meaning, 88, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False
    )
    return f"{option.name} : {option.expected}, default={option.default!r}\n{text}"


@takes_options
def denoise(
    img: ScanLike,
    mask_img: ImageLike | None = "auto",
    *,
    window: Sequence[float] | None = None,
    fwhm: float | Sequence[float] | None = None,
    penalty: float | Literal["gcv", "block-cv"] | None = None,
    strength: float = 1.0,
    adaptive: bool = True,
    shared_penalty: bool = False,
    series: Literal["auto", "joint", "separate"] = "auto",
    guide_img: ImageLike | None = None,
    non_negative: bool = False,
    noise_sd: float | ScanLike | None = None,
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
    psf: float | Sequence[float] | Literal["auto"] | None = None,
    cell_size: float | None = None,
    n_tetrahedra: int | Literal["auto"] | None = None,
    mesh: MeshLike | None = None,
    mesher: Literal["lattice", "surface", "iso2mesh"] | None = None,
    outside: Literal["auto", "zero", "keep", "nan"] = "auto",
    reference_img: ScanLike | None = None,
    atlas_img: ImageLike | None = None,
    atlas_names: StrPath | None = None,
    composites: StrPath | None = None,
    suvr_region: int | str | Sequence[int | str] | None = None,
    n_jobs: int = -1,
    scheduler: Scheduler | None = None,
    tile_size: int | None = None,
    verbose: int = 0,
) -> DenoiseResult:
    """Denoise a volume, or a series, inside a mask. No argument but the image is needed.

    Values outside the mask have no effect on those inside, unless `psf` corrects for what spills in
    from there. An image is a path or a nibabel image, and a series may also be a list of 3D ones.
    None means "not given".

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
    return run(options.pop("img"), Settings(**options), outlives_input=True)

"""Heads to scan: each voxel's share of grey matter, white matter and other tissue."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints

# Uptake in grey matter, white matter, and the scalp and fluid.
TRACERS = {"fdg": (4.0, 1.0, 0.4), "amyloid": (1.3, 2.4, 0.7)}
GREY = 1
WHITE = 2
OTHER = 3
FIELD_MM = (224, 224, 160)
SCALP_MM = 10


@dataclass(frozen=True, eq=False)
class Head:
    """`tissues` labels voxels of 1 mm as air (0), GREY, WHITE or OTHER; `brain` marks the brain.

    A scan's voxels are whole multiples `voxel` of these.
    """

    tissues: Ints
    brain: Bools
    voxel: tuple[int, int, int] = (2, 2, 2)

    @property
    def affine(self) -> Floats:
        """The (4, 4) affine of the scan's grid."""
        affine = self.fine_affine @ np.diag([*self.voxel, 1])
        affine[:3, 3] += (np.array(self.voxel) - 1) / 2
        return np.asarray(affine)

    @property
    def fine_affine(self) -> Floats:
        """The (4, 4) affine of `tissues`, whose centre is the world's origin."""
        affine = np.eye(4)
        affine[:3, 3] = (1 - np.array(self.tissues.shape)) / 2
        return affine

    @property
    def mask(self) -> Bools:
        """The brain on the scan's grid."""
        return np.asarray(self.averaged(self.brain) > 0.5)

    @property
    def density(self) -> Floats:
        """The share of each of the scan's voxels that attenuates as water does."""
        return self.averaged(self.tissues > 0)

    def uptake(self, levels: tuple[float, float, float]) -> Floats:
        """The activity on the scan's grid, from its level in each tissue."""
        return self.averaged(np.array([0, *levels], np.float32)[self.tissues])

    def averaged(self, fine: Floats | Bools) -> Floats:
        """A volume of 1 mm voxels, averaged onto the scan's grid."""
        volume = np.asarray(fine, np.float32)
        for axis, step in enumerate(self.voxel):
            along = np.moveaxis(volume, axis, 0)
            whole = len(along) // step * step
            total = np.sum([along[first:whole:step] for first in range(step)], axis=0)
            volume = np.moveaxis(total / np.float32(step), 0, axis)
        return np.ascontiguousarray(volume)


def template_head(voxel: tuple[int, int, int] = (2, 2, 2), person: int = 0) -> Head:
    """MNI152, each voxel labelled by its likeliest tissue.

    An average has shallow folds. A `person` above 0 seeds folds of their own, where the template
    leaves the tissue in doubt.
    """
    grey, white, brain = _template()
    fluid = 1 - grey - white
    if person:
        folds = random_folds(grey.shape, np.random.default_rng(person))
        white = white + 1.2 * folds * grey * white
        fluid = fluid - 1.5 * folds * grey * fluid
        white = white + 0.25 * grey * (folds - 0.5)
        fluid = fluid - 0.25 * grey * (folds + 1)
    likeliest = np.where(
        grey >= np.maximum(white, fluid), GREY, np.where(white > fluid, WHITE, OTHER)
    )
    return with_scalp(likeliest.astype(np.int8), brain, voxel)


def with_scalp(tissues: Ints, brain: Bools, voxel: tuple[int, int, int]) -> Head:
    """The head that has these `tissues` in its `brain`."""
    # On every other voxel, which is eight times quicker and as good for a scalp.
    scalp = ndimage.distance_transform_edt(~brain[::2, ::2, ::2], 2) <= SCALP_MM
    scalp = scalp[np.ix_(*(np.arange(n) // 2 for n in brain.shape))]
    return Head(np.where(brain, tissues, OTHER * scalp.astype(np.int8)), brain, voxel)


def random_folds(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """A random field of SD 1 whose ridges are about 2 cm apart, as gyri are."""
    white = rng.standard_normal(shape, dtype=np.float32)
    field = ndimage.gaussian_filter(white, 3)
    field -= ndimage.gaussian_filter(field, 4)
    return np.asarray(field / field.std())


@cache
def _template() -> tuple[Floats, Floats, Bools]:
    """Grey matter, white matter and the brain, centred in the scanner's field."""
    from nilearn import datasets

    loaders = datasets.load_mni152_gm_template, datasets.load_mni152_wm_template
    grey, white = (load(resolution=1).get_fdata(dtype=np.float32) for load in loaders)
    brain = np.asarray(datasets.load_mni152_brain_mask(resolution=1).dataobj) > 0
    box = ndimage.find_objects(brain.view(np.uint8))[0]
    spare = np.subtract(FIELD_MM, brain[box].shape)
    margins = np.column_stack([spare // 2, spare - spare // 2])
    return np.pad(grey[box], margins), np.pad(white[box], margins), np.pad(brain[box], margins)

"""A PET scan and a T1 of one head, which disagree as real ones do."""

from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.simulate.anatomy import GREY, TRACERS, WHITE, Head

# Air, grey matter, white matter and fluid; then bone and scalp.
CONTRASTS = {"t1": (0, 0.62, 1, 0.2, 0.1, 1.1), "t2": (0, 0.55, 0.38, 1, 0.08, 0.6)}
LESION_MM = 10
_BONE, _SCALP = 4, 5
_BONE_MM = 5
_REGION_MM3 = 16_000
_REGIONAL_UPTAKE = (0.55, 1.25)
_HOT, _COLD = 2.0, 0.25
_LESIONS_APART_MM = 25


@dataclass(frozen=True, eq=False)
class Patient:
    """A `head` whose uptake varies by region, with lesions that only one of two scans shows.

    There are `n_lesions` of each kind, placed by `seed`. Those of the PET lie in grey matter, and
    are hot and cold in turn. Those of the MRI lie in white matter, and look like grey matter.
    """

    head: Head
    n_lesions: int = 6
    seed: int = 0

    def activity(
        self, tracer: str = "fdg", *, lesions: bool = True, mri_lesions: bool = False
    ) -> Floats:
        """The uptake on the scan's grid. With `mri_lesions`, those are grey matter after all."""
        levels = TRACERS[tracer]
        fine = np.array([0, *levels], np.float32)[
            self._with_lesions(self.head.tissues, mri_lesions)
        ]
        for number, centre in enumerate(self._centres[GREY] if lesions else []):
            fine[self._sphere(centre)] = levels[0] * (_COLD if number % 2 else _HOT)
        return self.head.averaged(fine) * self._regional_factors()

    @property
    def pet_lesions(self) -> list[Bools]:
        """The lesions that the MRI lacks, on the scan's grid."""
        return [self._on_scan(centre) for centre in self._centres[GREY]]

    @property
    def mri_lesions(self) -> list[Bools]:
        """The lesions that the PET lacks, on the scan's grid."""
        return [self._on_scan(centre) for centre in self._centres[WHITE]]

    def mri(
        self,
        contrast: str = "t1",
        *,
        shift: tuple[float, float, float] = (0, 0, 0),
        bias: float = 0.2,
        noise_sd: float = 0.04,
        skull: bool = True,
        lesions: bool = True,
    ) -> nib.Nifti1Image:
        """An int16 image of 1 mm voxels, whose header puts it `shift` mm from where it belongs.

        Over the brain its bias field strays from 1 by up to the share `bias`.
        """
        head, rng = self.head, np.random.default_rng([self.seed, 2])
        tissues = self._with_lesions(self._with_skull, lesions)
        volume = ndimage.gaussian_filter(np.array(CONTRASTS[contrast], np.float32)[tissues], 0.5)
        volume *= 1 + bias * self._bias_field(rng)
        real, imaginary = noise_sd * rng.standard_normal((2, *volume.shape), dtype=np.float32)
        volume = np.hypot(volume + real, imaginary) * (skull or head.brain)
        affine = head.fine_affine
        affine[:3, 3] += shift
        img = nib.Nifti1Image(np.rint(500 * volume).astype(np.int16), affine)
        img.header.set_xyzt_units("mm")
        return img

    def _with_lesions(self, healthy: Ints, wanted: bool) -> Ints:
        tissues = healthy.copy()
        for sphere in map(self._sphere, self._centres[WHITE] if wanted else []):
            tissues[sphere] = np.where(tissues[sphere] == WHITE, GREY, tissues[sphere])
        return tissues

    def _regional_factors(self) -> Floats:
        """Constant in each cell around a random voxel, with borders that the MRI does not show."""
        from scipy.spatial import KDTree

        mask, rng = self.head.mask, np.random.default_rng([self.seed, 0])
        count = max(4, int(self.head.brain.sum()) // _REGION_MM3)
        centres = rng.choice(np.argwhere(mask), count, replace=False) * self.head.voxel
        factors, in_head = np.ones(mask.shape, np.float32), self.head.density > 0
        nearest = KDTree(centres).query(np.argwhere(in_head) * self.head.voxel)[1]
        factors[in_head] = rng.uniform(*_REGIONAL_UPTAKE, count)[nearest]
        return factors

    def _bias_field(self, rng: np.random.Generator) -> Floats:
        """From −1 to 1 over the brain: a slope, and the bright spot of a coil."""
        axes = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in self.head.brain.shape))
        slopes, spot = rng.uniform(-0.6, 0.6, (2, 3)).astype(np.float32)
        field = sum(slope * axis for slope, axis in zip(slopes, axes, strict=True))
        field += np.exp(-2 * sum((axis - at) ** 2 for at, axis in zip(spot, axes, strict=True)))
        inside = field[self.head.brain]
        return np.asarray(2 * (field - inside.min()) / np.ptp(inside) - 1)

    @cached_property
    def _with_skull(self) -> Ints:
        head = self.head
        is_near = ndimage.distance_transform_edt(~head.brain[::2, ::2, ::2], 2) <= _BONE_MM
        is_near = is_near[np.ix_(*(np.arange(n) // 2 for n in head.brain.shape))]
        around = np.where(is_near, np.int8(_BONE), np.int8(_SCALP))
        return np.where(head.brain | (head.tissues == 0), head.tissues, around)

    @cached_property
    def _centres(self) -> dict[int, list[Ints]]:
        """By tissue, in voxels of 1 mm: apart, within the brain, and mostly in that tissue."""
        head, rng = self.head, np.random.default_rng([self.seed, 1])
        is_deep = ndimage.minimum_filter(head.brain[::2, ::2, ::2], LESION_MM // 2 + 2)
        centres: dict[int, list[Ints]] = {WHITE: [], GREY: []}
        for tissue, found in centres.items():
            is_tissue = np.float32(1) * (head.tissues[::2, ::2, ::2] == tissue)
            shares = ndimage.uniform_filter(is_tissue, LESION_MM // 2)[is_deep]
            free = 2 * np.argwhere(is_deep)[shares >= np.quantile(shares, 0.8) - 1e-3]
            for other in centres[WHITE]:
                free = _far_from(other, free)
            while len(found) < self.n_lesions:
                found.append(rng.choice(free))
                free = _far_from(found[-1], free)
        return centres

    def _sphere(self, centre: Ints) -> tuple[Ints, ...]:
        offsets = np.argwhere(np.ones((LESION_MM + 1,) * 3)) - LESION_MM // 2
        return tuple((centre + offsets[np.linalg.norm(offsets, axis=1) <= LESION_MM / 2]).T)

    def _on_scan(self, centre: Ints) -> Bools:
        fine = np.zeros(self.head.brain.shape, bool)
        fine[self._sphere(centre)] = True
        return np.asarray(self.head.averaged(fine) > 0.5)


def _far_from(centre: Ints, voxels: Ints) -> Ints:
    return np.asarray(voxels[np.linalg.norm(voxels - centre, axis=1) > _LESIONS_APART_MM])

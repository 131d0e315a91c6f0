"""A dynamic PET scan of a carbon-11 receptor ligand, whose truth is known.

Each region follows the simplified reference tissue model with a delivery and a binding of its
own. In one region the binding drops partway through, and one small focus is like no other.
A vessel may run through the head, with the blood's own curve.
"""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.simulate.anatomy import GREY, OTHER, WHITE, Head
from neurotpst.simulate.scanner import BRAIN_MM3
from phantoms.scanner import Reconstruction, Scanner

FRAME_MINUTES = (0.5,) * 4 + (1.0,) * 3 + (2.0,) * 5 + (5.0,) * 9 + (10.0,) * 3
_DROP_MINUTE = 40
_HALF_LIFE_MINUTES = 20.4
_STEP_MINUTES = 1 / 60
# The reference tissue's efflux, per minute.
_EFFLUX = 0.12
_FOCUS_MM, _VESSEL_MM = 10, 5
# The blood's peak, over the reference tissue's.
_BLOOD_PEAK = 10
# Logan's plot is straight from here on.
_LOGAN_MINUTE = 20
# Like the counts, the regions are for a whole brain. A smaller one gets its share.
_N_REGIONS, _FEWEST_REGIONS = 116, 8
_REFERENCE_SHARE = 0.08


@dataclass(frozen=True, eq=False)
class DynamicPhantom:
    """Decay-corrected (x, y, z, frames) `truth` and `noisy` scans, with frames of `minutes`.

    `regions` holds five masks: "grey" matter, the "reference" that binds nothing, the region whose
    binding shows a "drop", the "focus", and any "vessel".
    """

    truth: Floats
    noisy: Floats
    mask: Bools
    affine: Floats
    minutes: Floats
    regions: dict[str, Bools]

    def image(self, data: Floats | Bools) -> nib.Nifti1Image:
        """A volume or series on this grid as a NIfTI image: uint8 if boolean, else float32."""
        img = nib.Nifti1Image(data.astype("u1" if data.dtype == bool else "f4"), self.affine)
        img.header.set_xyzt_units("mm")
        return img

    def rmse(self, series: Floats, region: str | None = None) -> float:
        """The root mean squared distance to the truth over all frames, in the mask or a region."""
        where = self.mask if region is None else self.regions[region]
        return float(np.sqrt(np.mean((series[where] - self.truth[where]) ** 2, dtype=float)))

    def binding(self, series: Floats, reference: Floats | None = None) -> Floats:
        """Each voxel's binding potential: the slope of Logan's reference plot, less 1.

        The `reference` curve is by default the series' own. The map is NaN outside the mask.
        """
        curves = series[self.mask]
        if reference is None:
            reference = series[self.regions["reference"]].mean(axis=0)
        late = np.cumsum(self.minutes) - self.minutes >= _LOGAN_MINUTE

        def integral(curve: Floats) -> Floats:
            areas = curve * self.minutes
            return np.asarray(np.cumsum(areas, axis=-1) - areas / 2)[..., late]

        # Noise can bring a voxel to zero, and the plot divides by it.
        levels = np.maximum(curves[:, late], 0.05 * reference[late])
        x = (integral(reference) + reference[late] / _EFFLUX) / levels
        x -= x.mean(axis=1, keepdims=True)
        volume = np.full(self.mask.shape, np.nan)
        volume[self.mask] = (x * integral(curves) / levels).sum(axis=1) / (x * x).sum(axis=1) - 1
        return volume


def dynamic_scans(
    head: Head,
    seeds: tuple[int, ...] = (0,),
    minutes: tuple[float, ...] = FRAME_MINUTES,
    million_counts: float = 90,
    how: Reconstruction = Reconstruction(iterations=3),  # noqa: B008
    kinetics_seed: int = 0,
    vessel_length: float = 0,
) -> list[DynamicPhantom]:
    """One scan for each seed. The truth is the same reconstruction of the expected counts.

    The vessel's length is in mm.
    """
    rng, durations = np.random.default_rng(kinetics_seed), np.array(minutes)
    share = np.count_nonzero(head.brain) / BRAIN_MM3
    labels, n_regions = _labels(head, max(round(_N_REGIONS * share), _FEWEST_REGIONS), rng)
    curves, vessel = _curves(n_regions, durations.sum(), rng), _DROP + n_regions
    labels[_tube(labels.shape, vessel_length)] = vessel
    ends = np.rint(np.cumsum(durations) / _STEP_MINUTES).astype(int)
    decay = 0.5 ** (np.arange(len(curves)) * _STEP_MINUTES / _HALF_LIFE_MINUTES)
    levels = np.array([part.mean(axis=0) for part in np.split(curves, ends[:-1])], np.float32)
    exposures = np.array([part.sum() for part in np.split(decay, ends[:-1])])
    emitted = exposures * (levels @ np.bincount(labels.ravel(), minlength=levels.shape[1]))
    counts = 1e6 * million_counts * share * emitted / emitted.sum()

    scanner, mask = Scanner(head.density, np.array(head.voxel, float)), head.mask
    scans = np.empty((1 + len(seeds), *mask.shape, len(durations)), np.float32)
    for frame, (level, count) in enumerate(zip(levels, counts, strict=True)):
        activity = head.averaged(level[labels])
        draws = [None, *(seed * len(durations) + frame for seed in seeds)]
        for scan, draw in zip(scans, draws, strict=True):
            scan[..., frame] = scanner.scan(activity, count, how, draw)
    regions = {
        "grey": head.tissues == GREY,
        "reference": labels == _REFERENCE,
        "drop": labels == _DROP,
        "focus": labels == _FOCUS,
        "vessel": labels == vessel,
    }
    masks = {name: (head.averaged(fine) > 0.5) & mask for name, fine in regions.items()}
    return [
        DynamicPhantom(scans[0], scan, mask, head.affine, durations, masks) for scan in scans[1:]
    ]


# Labels 0, WHITE and OTHER are the head's own. Regions of grey matter run from _DROP up.
_REFERENCE, _FOCUS, _DROP = GREY, 4, 5


def _labels(head: Head, n_regions: int, rng: np.random.Generator) -> tuple[Ints, int]:
    """On the head's 1 mm voxels. The lowest grey matter is the reference, like a cerebellum."""
    grey = np.argwhere(head.tissues == GREY)
    grey = grey[grey[:, 2] > np.quantile(grey[:, 2], _REFERENCE_SHARE)]
    centres = rng.permutation(grey[rng.choice(len(grey), n_regions, replace=False)])
    labels = head.tissues.astype(np.int16)
    labels[tuple(grey.T)] = _DROP + KDTree(centres).query(grey)[1]
    # Well inside the brain, and far from the region that drops.
    from_middle = np.linalg.norm(grey - grey.mean(axis=0), axis=1)
    inner = grey[from_middle < np.quantile(from_middle, 0.3)]
    centre = inner[np.linalg.norm(inner - centres[0], axis=1).argmax()]
    axes = np.ix_(*(np.arange(n) - c for n, c in zip(labels.shape, centre, strict=True)))
    labels[axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2 <= (_FOCUS_MM / 2) ** 2] = _FOCUS
    return labels, n_regions


def _tube(shape: tuple[int, ...], length: float) -> Bools:
    """It is slanted, and lies beside the head's centre."""
    centres = np.multiply(shape, (0.6, 0.45, 0.5))
    x, y, z = np.ix_(*(np.arange(n) - c for n, c in zip(shape, centres, strict=True)))
    along = 0.2 * x + 0.3 * y + np.sqrt(0.87) * z
    is_near = x**2 + y**2 + z**2 - along**2 <= (_VESSEL_MM / 2) ** 2
    return np.asarray(is_near & (abs(along) < length / 2))


def _curves(n_regions: int, length: float, rng: np.random.Generator) -> Floats:
    """The (steps, labels) activity. The reference tissue peaks at 1, and the last is blood."""
    times = (np.arange(round(length / _STEP_MINUTES)) + 0.5) * _STEP_MINUTES
    plasma = times * np.exp(-times / 0.4) + 0.03 * -np.expm1(-times) * np.exp(-times / 40)
    plasma += 0.006 * -np.expm1(-times)
    n_labels = _DROP + n_regions
    delivery, binding = rng.uniform(0.75, 1.25, n_labels), rng.gamma(4, 0.15, n_labels)
    fixed = [0, _REFERENCE, WHITE, OTHER, _DROP]
    delivery[fixed], binding[fixed] = (0, 1, 0.4, 0.15, 1), (0, 0, 0.1, -0.7, 1.2)
    curves, level = np.empty((len(times), n_labels)), np.zeros(n_labels)
    for step, time in enumerate(times):
        if time > _DROP_MINUTE:
            binding[_DROP] = 0.5
        level += _STEP_MINUTES * delivery * (plasma[step] - _EFFLUX * level / (1 + binding))
        curves[step] = level
    curves /= curves[:, _REFERENCE].max()
    # It fills without emptying, and has a surge that no compartment model gives.
    curves[:, _FOCUS] = 1.5 * -np.expm1(-times / 60) + 1.5 * np.exp(-(((times - 14) / 5) ** 2))
    return np.column_stack([curves, _BLOOD_PEAK * plasma / plasma.max()])

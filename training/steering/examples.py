"""Scans as the steering network sees them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import local_mean
from neurotpst.volume.steering.view import SteeringView, thinned, thinning_sds
from training.scans.anatomy import log_uniform
from training.steering.scans import Scan, assessed_scan

# In noise variances. An error this small is not worth chasing.
LEAST_ERROR = 0.01
# An error inside a spot counts this many times, since losing a lesion is the worst fault.
_WEIGHT_OF_SPOTS = 4
# In this share of the scans whose noise is told, the network sees less than the fit gets.
# That teaches it to smooth as if there were more, which is what --strength asks.
_OVERSTATED = 0.25
_N_CENTRES = 256


def noise_level(scan: Scan) -> Floats:
    """A volume of the model's noise SD."""
    level = np.ones(scan.region.shape, np.float32)
    level[scan.noise.mask] = np.maximum(scan.noise.sd, 1e-6 * scan.truth.std())
    return level


def loss_weights(scan: Scan, of_spots: float = _WEIGHT_OF_SPOTS) -> Floats:
    """A volume of what each voxel's error counts."""
    return np.asarray(1 + (of_spots - 1.0) * scan.spots)


@dataclass(frozen=True, eq=False)
class Example:
    """Volumes on the network's grid, in units of the model's mean noise.

    Attributes
    ----------
    channels : float16 (N_BANDS + 6, x, y, z): the view's maps; where the region is; where values
        are known; the values less the truth, filled in elsewhere; and the loss's weights
    truth : float32, since it may be thousands of times the noise
    centres : (k, 3) random voxels that hold data, around which patches are cut
    """

    channels: Floats
    truth: Floats
    centres: Ints
    sharpening: float
    by_axis: Floats
    overall: Floats

    @classmethod
    def of(cls, scan: Scan, seed: int) -> Self:
        """All of the region of the `scan`."""
        rng, shown = np.random.default_rng([seed, 4]), scan.noisy
        if not scan.noise.uncertainty and rng.random() < _OVERSTATED:
            shown = scan.truth + (shown - scan.truth) / np.float32(log_uniform(rng, 1.2, 10))
        region, level = scan.region, noise_level(scan)
        view = SteeringView.of(
            region,
            shown[region],
            level[region],
            scan.noise,
            scan.voxel_size,
            scan.strides,
            scan.sharpening,
        )
        known = region & ~np.isnan(scan.noisy)
        noisy = np.nan_to_num(scan.noisy)
        values = np.where(known, noisy, local_mean(noisy, known, 1.5))
        unit = level[region].mean()

        def seen(volume: Floats | Bools) -> Floats:
            total, cover = (
                thinned(each, thinning_sds(scan.strides), scan.strides)
                for each in (volume * region, region)
            )
            return np.asarray(total / np.maximum(cover, 1e-6) * view.inside)

        maps = np.zeros((view.maps.shape[1], *view.inside.shape), np.float32)
        maps[:, view.inside] = view.maps[1:].T
        # A filled voxel's error is the filling's, and says nothing of the steering.
        weights = seen(loss_weights(scan) * np.where(known, 1, 0.01))
        misses = seen((values - scan.truth) / unit).clip(-1e4, 1e4)
        channels = np.array([*maps, view.inside, seen(known) > 0.5, misses, weights], np.float16)
        truth = seen((scan.truth - scan.truth[region].mean()) / unit).astype(np.float32)
        centres = rng.choice(np.argwhere(channels[-3 if channels[-3].any() else -4]), _N_CENTRES)
        return cls(channels, truth, centres, scan.sharpening, view.by_axis, view.overall)


def example_of(work: Path, seed: int, subject: int) -> Example:
    """That of a random scan of a `subject` in the `work` folder."""
    return Example.of(assessed_scan(work, seed, subject), seed)

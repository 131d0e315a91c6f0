"""A width for each voxel axis: the constant steering that matches an anisotropic Gaussian.

Both filters are applied to the same white noise. The width along an axis is told by how much
neighbours along it then correlate. At equal correlations the spline leaves more noise than the
Gaussian, so the match aims halfway between equal correlations and equal noise.
"""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD, sds_that_correlate
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice, MeshedMask
from neurotpst.noise.model import NARROWEST
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import System, smooth
from neurotpst.volume.amount.width import WidthProbe, nominal_penalty
from neurotpst.volume.cells import linear_lattice

TOLERANCE = 0.15
_CLOSE_ENOUGH = 0.04
_MOST_TRIALS = 10
# In voxels. Cells two voxels long would blur more than this FWHM, along with the other axes.
_NEEDS_THIN_CELLS = 1.6
# The steering may ask for this many times more or less than the width that it is to give.
_MOST_CORRECTION = 4.0


class Match(NamedTuple):
    """The `penalty` and (T, 3, 3) `tensors`, the (3,) `widths` they give, and the worst `miss`."""

    penalty: float
    tensors: Floats
    widths: Floats
    miss: float


def lattice_of_widths(voxels: Voxels, widths: Floats) -> Lattice:
    """Along each axis, the cells that its own width, in mm, would get."""
    steps = np.array(
        [
            linear_lattice(voxels, nominal_penalty(width, voxels.voxel_edge)).steps[axis]
            for axis, width in enumerate(widths)
        ]
    )
    in_voxels = widths / voxels.grid.voxel_size
    steps[(in_voxels < _NEEDS_THIN_CELLS) & (in_voxels < in_voxels.max() / 2)] = 1
    return Lattice(steps)


def match_widths(meshed: MeshedMask, system: System, widths: Floats) -> Match:
    """The steering of `system` that comes nearest to a Gaussian of (3,) `widths` mm."""
    width_probe = WidthProbe(meshed)
    sizes = meshed.grid.voxel_size
    wanted = np.maximum(widths, FWHM_PER_SD * NARROWEST * sizes)
    gaussian = width_probe.gaussian(widths)
    gaussians = _widths_in(meshed, width_probe, gaussian)
    gain = width_probe.gain(gaussian)
    asked = wanted
    trials = []
    for _ in range(_MOST_TRIALS):
        progress("Matching the penalty to the FWHM")
        mean = float(np.exp(np.log(asked).mean()))
        penalty = nominal_penalty(mean, meshed.voxel_edge)
        tensors = _tensors(meshed, asked / mean)
        smoothed = smooth(system.steered(tensors), width_probe.probes, penalty, 2e-3)
        ratios = _widths_in(meshed, width_probe, smoothed) / gaussians
        trials.append((float(np.abs(ratios - 1).max()), penalty, asked / mean, wanted * ratios))
        by_noise = np.clip(np.cbrt(gain / max(width_probe.gain(smoothed), 1e-30)), 0.9, 1)
        ratios *= np.where(widths < wanted, 1, by_noise)
        if np.abs(ratios - 1).max() < _CLOSE_ENOUGH and trials[-1][0] <= TOLERANCE:
            del trials[:-1]
            break
        asked = np.clip(asked / ratios**0.8, wanted / _MOST_CORRECTION, wanted * _MOST_CORRECTION)
    miss, penalty, stretches, found = min(trials, key=lambda trial: trial[0])
    return Match(penalty, _tensors(meshed, stretches), found, miss)


def _tensors(meshed: MeshedMask, stretches: Floats) -> Floats:
    """In world axes. They stretch the kernel by these (3,) factors along the voxel axes."""
    axes = meshed.grid.affine[:3, :3] / meshed.grid.voxel_size * stretches
    return np.tile((axes @ axes.T).astype(np.float32), (len(meshed.mesh.tetrahedra), 1, 1))


def _widths_in(meshed: MeshedMask, width_probe: WidthProbe, smoothed: Floats) -> Floats:
    """The (3,) FWHMs, in voxels, of the Gaussians that correlate neighbours as in `smoothed`."""
    deep_regions = meshed.regions * (meshed.volume(width_probe.deep * 1.0) > 0)
    correlations = np.zeros(3)
    for axis in range(3):
        regions = np.moveaxis(deep_regions, axis, 0)
        voxels = np.moveaxis(meshed.numbers, axis, 0)
        paired = (regions[1:] == regions[:-1]) & (regions[1:] > 0)
        if paired.any():
            first, second = smoothed[[voxels[:-1][paired], voxels[1:][paired]]].astype(float)
            correlations[axis] = 2 * np.vdot(first, second) / (first**2 + second**2).sum()
    return np.asarray(FWHM_PER_SD * sds_that_correlate(correlations).clip(NARROWEST))

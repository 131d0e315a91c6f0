"""How large the lattice's cells may be: as large as the smoothing and the scan's own blur allow.

A penalty always names the filter that it gives on the finest lattice. Kinks make a coarser lattice
stiffer, and its `softening` undoes that.
"""

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import FINEST, Lattice, MeshedMask
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.amount.width import nominal_fwhm
from neurotpst.volume.check import left_by_a_filter, structures_in

# A cell's edge over the nominal FWHM. A linear fit must stay the filter that its penalty names.
_LINEAR = 0.47
_ADAPTIVE = 0.93
# Whatever the noise's filter blurred, cells of this many times its FWHM can follow.
_OVER_NOISE_FWHM = 1.3
_FEWEST_CELLS_ACROSS = 8
# From cells of this many voxels on, kinks serve.
_COARSE = 4
# Detail that is sharper than the noise's filter, by this many of its SDs, needs the finest cells.
_TOO_SHARP = 3
BY_DIFFERENCES = FINEST._replace(by_differences=True)


def linear_lattice(voxels: Voxels, penalty: float) -> Lattice:
    """It depends on the `penalty` alone, so that number repeats the fit."""
    sizes = voxels.grid.voxel_size
    longest = _LINEAR * nominal_fwhm(penalty, voxels.voxel_edge) / sizes
    # Edges rise in rungs. Between short ones a whole voxel would waste most of the work.
    rung = np.where(longest < _COARSE, 0.5, 1)
    steps = _within_the_mask(voxels, longest // rung * rung)
    if steps.max() == 2:
        return FINEST
    typical_fwhm = float(np.min((steps + rung / 2) * sizes)) / _LINEAR
    return Lattice(steps, _softening(voxels, steps, typical_fwhm))


def on_its_lattice(meshed: MeshedMask, penalty: float) -> float | None:
    """The nearest penalty that `linear_lattice` gives this lattice, if its width is within 2%."""
    for factor in 1.02 ** np.array(sorted(range(-4, 5), key=abs)):
        steps = linear_lattice(meshed, penalty * factor).steps
        if meshed.lattice and np.array_equal(steps, meshed.lattice.steps):
            return float(penalty * factor)
    return None


def adaptive_lattice(voxels: Voxels, penalty: float, noise: NoiseModel, values: Floats) -> Lattice:
    """Differences keep small structure best. Kinks serve where cells of four voxels suffice."""
    if not noise.trusted:
        return BY_DIFFERENCES
    steps = cells_for_kinks(voxels, penalty, noise, values)
    return Lattice(steps) if steps.max() >= _COARSE else BY_DIFFERENCES


def cells_for_kinks(voxels: Voxels, penalty: float, noise: NoiseModel, values: Floats) -> Floats:
    """Their (3,) edges in voxels, which are short if the (n,) `values` hold small structure."""
    sizes = voxels.grid.voxel_size
    cell = _ADAPTIVE * nominal_fwhm(penalty, voxels.voxel_edge)
    steps = _within_the_mask(voxels, cell / sizes)
    sharp = _within_the_mask(voxels, _OVER_NOISE_FWHM * FWHM_PER_SD * noise.widths)
    # A Gaussian of 0.3 cells stands for the fit, and one of 0.2 for all that the cells can follow.
    if np.any(steps > sharp):
        rest = left_by_a_filter(voxels, values, 0.3 * cell / sizes)
        if structures_in(voxels, rest, noise, cell, noise.strides):
            steps = np.minimum(steps, sharp)
    if steps.max() >= _COARSE:
        rest = left_by_a_filter(voxels, values, 0.2 * np.minimum(steps, sharp) * (sharp > 2))
        if np.any(np.abs(rest) > _TOO_SHARP * np.maximum(noise.sd, rms(noise.sd))):
            return FINEST.steps
    return steps


def _within_the_mask(voxels: Voxels, steps: Floats) -> Floats:
    most = max(voxels.grid.shape * voxels.grid.voxel_size) / _FEWEST_CELLS_ACROSS
    return np.asarray(np.maximum(np.minimum(steps, most // voxels.grid.voxel_size), 2))


def _softening(voxels: Voxels, steps: Floats, fwhm: float) -> float:
    """Kinks stiffen a wave of f cycles a cell by 1 + 6 f². The filter halves 0.42 cycles a FWHM."""
    fine, coarse = (
        np.mean((0.42 * edges * voxels.grid.voxel_size / fwhm) ** 2) for edges in (2, steps)
    )
    return float((1 + 6 * fine) / (1 + 6 * coarse))

"""How large the lattice's cells may be: as large as the smoothing and the scan's own blur allow.

A penalty always names the filter that it gives on the finest lattice. Kinks make a coarser lattice
stiffer, and its `softening` undoes that.
"""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import FINEST, Lattice, MeshedMask
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.adaptive.residual import CLEAR, Structure, structures_in
from neurotpst.volume.amount.width import nominal_fwhm, nominal_penalty

# A cell's edge over the nominal FWHM. A linear fit must stay the filter that its penalty names.
_LINEAR, _ADAPTIVE = 0.47, 0.93
# Whatever the noise's filter blurred, cells of this many times its FWHM can follow.
_OVER_NOISE_FWHM = 1.3
_FINER_FOR_HOT_SPOTS = 1.3
_FEWEST_CELLS_ACROSS = 8
_MOST_CELLS_IN_FWHM = 3
# Slices thicker than this share of a cell get a cell each.
_THICK = 0.8


def linear_lattice(voxels: Voxels, penalty: float) -> Lattice:
    """It depends on the `penalty` alone, so that number repeats the fit."""
    sizes = voxels.grid.voxel_size
    steps = _within_the_mask(
        voxels, np.floor(_LINEAR * nominal_fwhm(penalty, voxels.voxel_edge) / sizes)
    )
    if steps.max() == 2:
        return FINEST
    return Lattice(steps, _softening(voxels, steps, float(np.min((steps + 0.5) * sizes)) / _LINEAR))


def on_its_lattice(meshed: MeshedMask, penalty: float) -> float:
    """The nearest penalty that `linear_lattice` gives this lattice, if there is one close by."""
    for factor in 1.02 ** np.array(sorted(range(-12, 13), key=abs)):
        steps = linear_lattice(meshed, penalty * factor).steps
        if meshed.lattice and np.array_equal(steps, meshed.lattice.steps):
            return float(penalty * factor)
    return penalty


def adaptive_lattice(
    voxels: Voxels, penalty: float, noise: NoiseModel, values: Floats | None
) -> Lattice:
    """Without the (n,) `values`, as for a series, small structure is taken to be there."""
    sizes, fwhm = voxels.grid.voxel_size, nominal_fwhm(penalty, voxels.voxel_edge)
    cell = max(_ADAPTIVE * fwhm, 2 * sizes.min())
    noise_fwhm = FWHM_PER_SD * noise.widths * sizes
    sharp = np.maximum(_OVER_NOISE_FWHM * noise_fwhm, np.clip(cell / 2, 2 * sizes.min(), 3 * sizes))
    cells = np.full(3, cell)
    if values is None:
        cells = np.minimum(cell, sharp)
    elif np.any(cell > 2 * sizes) and (lost := _lost(voxels, values, noise, cell)):
        # What stands high above the noise may be sharper than the noise, as an insert is.
        is_high = any(each.is_well_above(noise.sd) for each in lost)
        cells = np.minimum(cell, sharp) / (_FINER_FOR_HOT_SPOTS if is_high else 1)
    steps = _within_the_mask(voxels, cells / sizes)
    softening = _softening(voxels, steps, fwhm)
    steps[sizes > _THICK * cell] = 1
    return Lattice(steps, softening)


def heaviest_penalty(voxels: Voxels, lattice: Lattice) -> float:
    """Where small structure keeps the cells fine, a heavier one gains little and takes minutes."""
    cell = float(np.mean(lattice.steps * voxels.grid.voxel_size))
    return nominal_penalty(_MOST_CELLS_IN_FWHM * cell, voxels.voxel_edge)


def _within_the_mask(voxels: Voxels, steps: Floats) -> Floats:
    most = max(voxels.grid.shape * voxels.grid.voxel_size) / _FEWEST_CELLS_ACROSS
    return np.asarray(np.maximum(np.minimum(steps, most // voxels.grid.voxel_size), 2))


def _softening(voxels: Voxels, steps: Floats, fwhm: float) -> float:
    """Kinks stiffen a wave of f cycles a cell by 1 + 6 f². The filter halves 0.42 cycles a FWHM."""
    fine, coarse = (
        np.mean((0.42 * each * voxels.grid.voxel_size / fwhm) ** 2) for each in (2, steps)
    )
    return float((1 + 6 * fine) / (1 + 6 * coarse))


def _lost(voxels: Voxels, values: Floats, noise: NoiseModel, cell: float) -> list[Structure]:
    """What stands out from the residual of a filter about as fine as such cells."""
    known = ~np.isnan(values)
    rest = np.where(known, values - voxels.twice_blurred(values, known, 0.3 * cell), 0)
    return structures_in(voxels, rest, noise.sd, cell, noise.strides, CLEAR)

"""Whether a segmentation can be solved for, before any work is spent on it.

Labels that spill into each other are coupled. Those that one plane through the middle meets all
become coupled as the matrix is factorised, so their number sets the memory and the time.
"""

import numpy as np
from scipy import sparse

from neurotpst.errors import InputError
from neurotpst.runtime.limits import MAX_COUPLED_LABELS
from neurotpst.runtime.machine import check_memory
from neurotpst.volume.memory import BASE
from neurotpst.volume.stages.partial_volume.tissues import Tissues

# The factors hold this many times the entries among those labels, and at most the whole matrix.
_FILL = 6
# Peaks that were measured: for each entry of the factors, for each voxel that a label spills into,
# and for each pair of an atlas's region and a label.
_BYTES_PER_ENTRY = 50
_BYTES_PER_SPILL = 55
_BYTES_PER_PAIR = 40
_WAY_OUT = (
    "Give --labels a segmentation of fewer, compact regions. Check that it is no image of "
    "intensities."
)


def check_size(tissues: Tissues, n_regions: int) -> None:
    """Refuse `tissues` that are too many or too scattered, with an atlas of `n_regions`."""
    columns = sparse.csc_array(tissues.fractions[:, 1:])
    counts = np.diff(columns.indptr)
    firsts = columns.indptr[:-1][counts > 0]
    if not len(firsts):
        return
    places = np.array(np.unravel_index(columns.indices, tissues.grid.shape))
    reach = tissues.fwhm / tissues.grid.voxel_size
    lows = np.minimum.reduceat(places, firsts, axis=1).T - reach
    highs = np.maximum.reduceat(places, firsts, axis=1).T + reach
    middle = np.median(places, axis=1)
    n_coupled = int(((lows <= middle) & (middle <= highs)).sum(axis=0).min())

    what = f"--psf with {len(firsts):,} labels, of which {n_coupled:,} reach across the middle"
    if n_coupled > MAX_COUPLED_LABELS:
        raise InputError(f"{what}, is beyond the limit of {MAX_COUPLED_LABELS:,}. {_WAY_OUT}")
    n_entries = min(_FILL * n_coupled**2, len(firsts) ** 2)
    boxes = np.minimum(highs - lows + 1, tissues.grid.shape).prod(axis=1)
    n_spills = np.minimum(boxes, counts[counts > 0] * np.prod(2 * reach + 1)).sum()
    n_bytes = _BYTES_PER_ENTRY * n_entries + _BYTES_PER_SPILL * n_spills
    check_memory(BASE + n_bytes + _BYTES_PER_PAIR * n_regions * len(firsts), f"{what},", _WAY_OUT)

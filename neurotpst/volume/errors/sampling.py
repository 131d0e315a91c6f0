"""The second moments of draws of noise and of their fits, with most draws fitted only roughly.

The rough fits are a control variate. A few draws are fitted fully as well, and what that changes
in their moments corrects those of all.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.bootstrap import batches
from neurotpst.runtime.compiled import in_parallel, kernel, spans
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.moments import Regional
from neurotpst.volume.errors.response import Response

# This share of the draws is fitted fully, and at least so many.
_SHARE_FINISHED = 1 / 12
_FEWEST_FINISHED = 8
# A draw for which the fit adapts anew costs a whole fit, so only this many are kept for that.
_KEPT = 4


class Moments(NamedTuple):
    """The second moments of draws and of their fits.

    Attributes
    ----------
    of_voxels : (3, n) the means of fit², of fit × draw and of draw²
    of_regions : those of the atlas, if there is one
    unpooled_se : (n,) each voxel's SE as it would be as a region, with no help from its neighbours
    """

    of_voxels: Floats
    of_regions: Regional | None
    unpooled_se: Floats


class _RunningSums:
    """Those of products of draws and of their fits, at voxels and in the `atlas`'s regions."""

    def __init__(self, known: Bools, atlas: Atlas | None) -> None:
        self.count = 0
        self._known = known
        self._atlas = atlas
        self._voxels = np.zeros((3, len(known)))
        self._regions = np.zeros(1)

    def add(self, draws: Floats, fits: Floats) -> None:
        """Count (n, k) `draws` and their `fits`."""
        rows = (np.ascontiguousarray(columns.T, np.float32) for columns in (draws, fits))
        in_parallel(_add_products, spans(len(draws)), *rows, self._voxels)
        self.count += draws.shape[1]
        if atlas := self._atlas:
            means = atlas.means(fits), *atlas.means_of(self._known[:, None], draws)
            self._regions = self._regions + draws.shape[1] * np.array(Regional.of(*means, atlas))

    def means(self, *others: "_RunningSums") -> Moments:
        """The moments of these draws, together with those of any `others`."""
        parts = [self, *others]
        count = sum(part.count for part in parts)
        voxels = np.sum([part._voxels for part in parts], axis=0) / count
        regions = [part._regions for part in parts]
        of_regions = Regional(*reduce(np.add, regions) / count) if self._atlas else None
        return Moments(voxels, of_regions, np.sqrt(voxels[0]))


class DrawnFits:
    """`n_draws` that are made by `draw`, and passed through a fit's `response`.

    The fit has data at the (n,) `known` voxels.

    Attributes
    ----------
    draws, fits : (n, k) the first few, and their full fits
    """

    def __init__(
        self,
        draw: Callable[[int], Floats],
        n_draws: int,
        response: Response,
        known: Bools,
        atlas: Atlas | None,
    ) -> None:
        n_finished = max(_FEWEST_FINISHED, round(_SHARE_FINISHED * n_draws))
        # With fewer draws, rough fits would save less than they cost.
        roughly = response.roughly if n_draws > 3 * n_finished else None
        self._finished = _RunningSums(known, atlas)
        self._control = _RunningSums(known, atlas)
        self._rest = _RunningSums(known, atlas)
        for count in batches(n_draws, max(response.batch, _KEPT)):
            draws = draw(count)
            if roughly and self._finished.count >= n_finished:
                self._rest.add(draws, roughly(draws))
                continue
            fits = response.of_noise(draws)
            if not self._finished.count:
                self.draws = draws[:, :_KEPT]
                self.fits = fits[:, :_KEPT]
            self._finished.add(draws, fits)
            if roughly:
                self._control.add(draws, roughly(draws))

    def moments(self, pooled_ratio: Callable[[Floats, Floats], Floats]) -> Moments:
        """Return those of all draws. Voxels are corrected by the `pooled_ratio` of two maps."""
        finished = self._finished.means()
        if not self._control.count:
            return finished
        control = self._control.means()
        voxels, regions, _ = self._rest.means(self._control)
        unpooled = np.abs(voxels[0] + finished.of_voxels[0] - control.of_voxels[0])
        for row in range(2):
            voxels[row] *= pooled_ratio(finished.of_voxels[row], control.of_voxels[row])
        if regions and finished.of_regions and control.of_regions:
            regions = Regional(*np.add(regions, finished.of_regions) - control.of_regions)
            regions = regions._replace(variance=np.abs(regions.variance))
        return Moments(voxels, regions, np.sqrt(unpooled))


@kernel
def _add_products(span: tuple[int, int], draws: Floats, fits: Floats, sums: Floats) -> None:
    for row in range(len(draws)):
        for voxel in range(np.uint64(span[0]), np.uint64(span[1])):
            draw = np.float64(draws[row, voxel])
            fit = np.float64(fits[row, voxel])
            sums[0, voxel] += fit * fit
            sums[1, voxel] += fit * draw
            sums[2, voxel] += draw * draw

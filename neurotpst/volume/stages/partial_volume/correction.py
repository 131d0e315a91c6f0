"""The corrected image and the regions' own uptake, after Thomas et al. (2011).

The compartments' uptake m gives a sharp image Pm and its scan GPm. The result is Pm, plus what the
denoised scan holds beyond GPm, times a gain. All weights come from the frames taken together, so
each frame goes through the same matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, mean_volume, rms
from neurotpst.runtime.messages import progress
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.stages.partial_volume.tissues import Compartments, Tissues
from neurotpst.volume.stages.partial_volume.transfer import Transfer

# The gain goes to 1 where the uptake falls below this share of its RMS over the mask.
_FAINT = 0.1


class Regionally(NamedTuple):
    """The regions' uptake, as (r, c) `of_uptake` times m, plus CSR (r, n) `of_scan` times y."""

    of_uptake: Floats
    of_scan: Any

    def of(self, uptake: Floats, values: Floats) -> Floats:
        """Return it for the `uptake` m and the `values` y, or for columns of each."""
        return np.asarray(self.of_uptake @ uptake + self.of_scan @ values)


@dataclass(frozen=True, eq=False)
class Correction:
    """The `transfer` matrix of the `tissues`, and what it gives for the frames.

    Attributes
    ----------
    mean : (N,) that of the frames, NaN where none has a value
    sums : (c, frames) Pᵀy
    solve : gives m from such sums
    uptake : (frames, c) m of each frame
    typical : (c,) m of their mean
    """

    tissues: Tissues
    transfer: Transfer
    mean: Floats
    sums: Floats
    solve: Callable[[Floats], Floats]
    uptake: Floats
    typical: Floats
    atlas: Atlas | None

    @classmethod
    def of(cls, tissues: Tissues, atlas: Atlas | None) -> Self:
        """Solve for every frame's uptake."""
        progress("Correcting for partial volume")
        mean = mean_volume(tissues.read())
        compartments = Compartments.of(tissues, tissues.scale_of(tissues.fwhm))
        summed = compartments.fractions.T
        sums = np.transpose([summed @ _filled(values, mean) for values in tissues.read()])
        transfer = Transfer(compartments, tissues.fwhm, ~np.isnan(mean))
        solve = transfer.solver(mean, sums)
        typical = solve(summed @ np.nan_to_num(mean))
        return cls(tissues, transfer, mean, sums, solve, solve(sums).T, typical, atlas)

    @cached_property
    def sharp(self) -> Any:
        """P on the mask's n voxels, with each label's share spread over its compartments as in GP.

        So only the borders between labels are sharp. Those between blocks would be made up.
        """
        entries = sparse.coo_array(self.blurred)
        label = self.transfer.compartments.label
        shares = self.tissues.fractions[self.tissues.mask.ravel()]
        reached = self.blurred @ sparse.eye_array(shares.shape[1], format="csr", dtype="f4")[label]
        reached.data = 1 / reached.data
        factors = shares.multiply(reached).tocsr()[entries.row, label[entries.col]]
        in_label = factors > 0
        values = (entries.data * factors)[in_label].astype(np.float32)
        return sparse.csr_array(
            (values, (entries.row[in_label], entries.col[in_label])), entries.shape
        )

    @cached_property
    def blurred(self) -> Any:
        """GP on the mask's n voxels."""
        return self.transfer.blurred[self.tissues.mask.ravel()]

    @cached_property
    def gain(self) -> Floats:
        """The (n,) factors on what the compartments do not account for."""
        return self._gain(self.sharp @ self.typical, self._model)

    @cached_property
    def noise_around(self) -> float:
        """The noise's level just outside the mask over that in it, by what the model leaves."""
        misses = np.abs(self.mean - self.transfer.blurred @ self.typical)
        inside = self.tissues.mask.ravel()
        known = self.transfer.known
        around = known & ~inside & self.transfer.compartments.is_near.ravel()
        if not around.any():
            return 0.0
        return float(min(np.median(misses[around]) / (np.median(misses[known & inside]) or 1), 1))

    def image(self, frame: int, denoised: Floats) -> Floats:
        """Return the (n,) result for a `frame`, from its `denoised` scan."""
        uptake = self.uptake[frame].astype(np.float32)
        return np.asarray(self.sharp @ uptake + self.gain * (denoised - self.blurred @ uptake))

    @cached_property
    def regionally(self) -> Regionally:
        """Each of the atlas's regions gets its compartments' uptake, and some of what they leave.

        So a region need not be a label. It reads the scan as measured, which smoothing has not
        biased.
        """
        atlas = self.atlas
        overlap = self.tissues.overlap
        label = self.transfer.compartments.label
        assert atlas
        assert overlap is not None
        # Voxels tell which of a label's compartments a part lies in, and the overlap how much.
        fractions = self.transfer.compartments.fractions[self.tissues.mask.ravel()]
        shared = (atlas.shares @ fractions).toarray()
        of_labels = shared @ sparse.eye_array(overlap.shape[1], format="csr")[label]
        composition = shared * (overlap.toarray() / np.maximum(of_labels, 1e-12) + 1e-9)[:, label]
        composition /= composition.sum(axis=1, keepdims=True)

        known = self.transfer.known[self.tissues.mask.ravel()]
        weights = sparse.coo_array(atlas.averaging[: len(composition)])
        parts, voxels = weights.coords
        weights.data *= known[voxels] * self._gain(
            (composition @ self.typical)[parts], self._model[voxels]
        )
        of_scan = sparse.csr_array(weights)
        return Regionally(
            atlas.weights @ (composition - of_scan @ self.blurred), atlas.weights @ of_scan
        )

    def uptake_tied_anew(self, frame: int, of_draws: Floats) -> Floats:
        """Return what noise with these (c, k) sums adds to a `frame`'s m, if the ties follow it."""
        changes = np.empty(of_draws.shape)
        for number, of_draw in enumerate(of_draws.T):
            sums = self.sums.copy()
            sums[:, frame] += of_draw
            # The ties' strength rests on how noisy the scan is, which another would not change.
            solve = self.transfer.solver(self.mean, sums)
            changes[:, number] = solve(sums[:, frame]) - self.uptake[frame]
        return changes

    @cached_property
    def means(self) -> tuple[Floats, Floats, Floats]:
        """The regions' (frames, r) uptake; the same with no ties between labels; and as scanned."""
        assert self.atlas
        inside = self.tissues.mask.ravel()
        loose = self.transfer.loose(self.sums).T
        rows = []
        for *uptakes, values in zip(self.uptake, loose, self.tissues.read(), strict=True):
            scan = _filled(values, self.mean)[inside]
            rows.append([*(self.regionally.of(m, scan) for m in uptakes), self.atlas.means(scan)])
        tied, untied, measured = np.swapaxes(rows, 0, 1)
        return tied, untied, measured

    def _gain(self, sharp: Floats, blurred: Floats) -> Floats:
        """Their ratio, but never under 1: that would dim a lesion in cold tissue beside hot."""
        faint = _FAINT * rms(self._model) or 1
        return np.asarray(np.maximum((sharp + faint) / (np.maximum(blurred, 0) + faint), 1))

    @cached_property
    def _model(self) -> Floats:
        return np.asarray(self.blurred @ self.typical)


def _filled(values: Floats, mean: Floats) -> Floats:
    """Fill a frame's gaps with the frames' `mean` at its own scale, or with 0 if that is NaN."""
    if not (is_missing := np.isnan(values)).any():
        return values
    usual = mean[~is_missing]
    scale = values[~is_missing] @ usual / (usual @ usual or 1)
    return np.where(is_missing, scale * np.nan_to_num(mean), values)

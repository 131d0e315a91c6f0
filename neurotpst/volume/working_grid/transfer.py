"""Taking frames to the working grid, and their fits back to the stored voxels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neurotpst.arrays import Floats, rms, sampled, sds_holding
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.noise.chance import CLEAR
from neurotpst.noise.outliers import despiked
from neurotpst.volume.assessment import Evidence
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.corrections.wild import Wild
from neurotpst.volume.errors.moments import Errors
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.request import Frames

# SDs in working voxels: of the Gaussian that leaves the finest detail, and of its neighbourhoods.
_FINEST, _POOLING = 0.5, 1.5


class Transfer:
    """The stored `frames`, and the same as `working` ones on the coarse side of the `grids`."""

    def __init__(self, grids: Coarsening, frames: Frames) -> None:
        self._grids = grids
        self._frames = frames
        self._wild: list[Wild] = []
        self._coarse = [self._restricted(*frame) for frame in frames.read()]
        max(self._wild, key=lambda wild: len(wild.places)).warn(grids.fine, is_linear=False)
        self.working = replace(frames, read=lambda: iter(self._coarse))

    def restored(self, fits: Iterator[FrameFit], atlas: Atlas | None) -> Iterator[FrameFit]:
        """Yield the working frames' `fits` on the stored voxels, where the `atlas` lies too."""
        frames = zip(fits, self._frames.read(), self._coarse, self._wild, strict=True)
        for fit, (values, _), (coarse, _), wild in frames:
            yield wild.restored_to(self._interpolated(fit, wild.taken_from(values), coarse), atlas)

    def _restricted(self, values: Floats, evidence: Evidence) -> tuple[Floats, Evidence]:
        """Wild voxels are set aside first, since a working voxel would hide them."""
        grids = self._grids
        calm = despiked(grids.fine, values)
        self._wild.append(Wild.between(values, calm))
        replicate, sd = evidence.replicate, evidence.sd
        if replicate is not None:
            replicate = grids.restricted(despiked(grids.fine, replicate))
        if sd is not None:
            sd = np.bincount(grids.nearest, sd) / np.bincount(grids.nearest)
        return grids.restricted(calm), Evidence(replicate, sd)

    def _interpolated(self, fit: FrameFit, values: Floats, coarse: Floats) -> FrameFit:
        """The `fit` to the `coarse` values, and a share of what those miss of the stored ones."""
        grids, is_known = self._grids, ~np.isnan(values)
        coarse = np.where(np.isnan(coarse), fit.fitted, coarse)
        rest = np.where(is_known, values - grids.interpolated(coarse), 0).astype(np.float32)
        noise_sd = grids.spread(fit.noise_sd)
        counted = grids.reached & is_known & (noise_sd > 0)
        # A typical size, in which neither an edge nor a lesion has much say.
        ratios = np.abs(sampled(rest[counted]) / sampled(noise_sd[counted]))
        rest_size = np.float32(np.median(ratios) / sds_holding(0.5) if len(ratios) else 0)
        # What is clear of the noise is kept whatever the fit did, and so is a thin label.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            clearness = 1 - np.square(np.float32(CLEAR) * rest_size * noise_sd / rest)
        kept = np.fmax(grids.spread(self._share_kept(fit, coarse)), clearness)
        kept[~grids.reached] = 1
        fitted = grids.interpolated(fit.fitted) + kept * rest
        if (is_lost := ~grids.reached & ~is_known).any():
            fitted[is_lost] = grids.spread(fit.fitted)[is_lost]
        # Interpolation moves a label's mean a little, which the fit did not.
        fitted += grids.excess_of_means(values - fitted, coarse - fit.fitted)
        term = None if fit.term is None else grids.interpolated(fit.term)

        errors = fit.errors
        if errors:
            se = np.hypot(grids.spread(errors.se), kept * rest_size * noise_sd)
            se = np.where(grids.reached, se, noise_sd)
            errors = Errors(se, grids.spread(errors.widening), errors.regional)
        noise_sd *= np.hypot(1, rest_size)
        entries = {
            "noise_model": fit.record["noise_model"] | {"sd": rms(noise_sd)},
            "missing_voxels": int(np.count_nonzero(~is_known)),
        }
        return FrameFit(
            fitted if term is None else fitted - term,
            fitted,
            errors,
            fit.record | entries,
            noise_sd,
            term,
            None if fit.widths is None else grids.spread(fit.widths),
            fit.noise and fit.noise.on_finer_voxels(grids.fine.mask, grids.strides, noise_sd),
        )

    def _share_kept(self, fit: FrameFit, coarse: Floats) -> Floats:
        """The (m,) share that the `fit` would keep of detail beyond the working grid.

        That is the square of its share of the finest detail within it, as a filter falls.
        """
        voxels, sds = self._grids.coarse, _FINEST * (self._grids.strides > 1)
        origin, unit = coarse.mean(), coarse.std() or 1
        before, after = (
            scaled - voxels.local_means(scaled, sds)
            for scaled in ((coarse - origin) / unit, (fit.fitted - origin) / unit)
        )
        shared, whole = (voxels.blurred(before * each, _POOLING) for each in (after, before))
        return np.asarray(np.square(np.clip(shared / (whole + 1e-20), 0, 1)))

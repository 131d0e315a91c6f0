"""The bias and error of FA and MD from DIPY's tensor fit, beside MP-PCA and Patch2Self."""

import nibabel as nib
import numpy as np
import series_peers as peers
from images import DATA
from markdown_rows import print_table
from mri import load
from scipy import ndimage

import neurotpst as nt
from neurotpst.arrays import rms

SCHEMES = {
    6: [0, 2, 5, 7, 9, 14, 18],
    12: [0, 1, 2, 4, 5, 7, 9, 11, 14, 15, 16, 18, 20],
    20: list(range(21)),
}


class Slab:
    """Tensors from all 42 frames of the real scan are the truth, and its own noise is added."""

    def __init__(self):
        (self.real, self.affine), self.mask = (
            load("dwi_twice_slab"),
            load("dwi_twice_slab_mask")[0] > 0,
        )
        self.bvals, self.bvecs = (
            np.loadtxt(DATA / f"mri/dwi_twice_slab.{e}") for e in ("bval", "bvec")
        )
        every, calm = np.arange(42), ndimage.gaussian_filter(self.real, 0.5, axes=(0, 1, 2))
        fit = self._model(every).fit(calm, mask=self.mask)
        self.truth = fit.predict(self._model(every).gtab, S0=calm[..., [0, 21]].mean(axis=-1))
        self.fa, self.md = fit.fa, fit.md
        self.white = self.mask & (fit.fa > 0.3) & ndimage.binary_erosion(self.mask)
        self.sd = np.std((self.real[..., 1:21] - self.real[..., 22:])[self.white]) / np.sqrt(2)

    def noisy(self, frames, level=1, seed=0):
        truth = self.truth[..., frames]
        real, imaginary = np.random.default_rng(seed).normal(0, level * self.sd, (2, *truth.shape))
        return np.hypot(truth + real, imaginary)

    def denoised(self, series, **settings):
        images = (nib.Nifti1Image(a.astype("f4"), self.affine) for a in (series, self.mask))
        return nt.denoise(*images, series="joint", **settings).img.get_fdata()

    def scores(self, series, frames):
        fit = self._model(frames).fit(series, mask=self.white)
        fa, md = (
            (fit.fa - self.fa)[self.white],
            (fit.md / np.maximum(self.md, 1e-9) - 1)[self.white],
        )
        return {
            "FA bias": f"{fa.mean():+.3f}",
            "FA error": f"{rms(fa):.3f}",
            "MD bias": f"{md.mean():+.1%}",
            "MD error": f"{rms(md):.1%}",
        }

    def _model(self, frames):
        from dipy.core.gradients import gradient_table
        from dipy.reconst.dti import TensorModel

        return TensorModel(gradient_table(self.bvals[frames], bvecs=self.bvecs[:, frames]))


def rows(slab):
    for count, level in ((6, 1), (12, 1), (20, 1), (20, 2)):
        series = slab.noisy(frames := SCHEMES[count], level)
        results = {
            "The input": series,
            "DIPY `mppca`": peers.mppca(series, slab.mask),
            "Patch2Self": peers.patch2self(series, slab.bvals[frames]),
            "neurotpst": slab.denoised(series),
            "With `--rician`": slab.denoised(series, rician=True),
        }
        for name, result in results.items():
            yield {"Directions": count, "Noise": f"×{level}", "Method": name} | slab.scores(
                result, frames
            )


if __name__ == "__main__":
    slab = Slab()
    print_table(f"White matter, whose FA is {slab.fa[slab.white].mean():.2f}", rows(slab))

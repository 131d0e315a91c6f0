"""What the notebooks share: a brain whose truth is known, and rows of slices."""

import matplotlib.pyplot as plt
import numpy as np
from nilearn import datasets, image

from phantoms.templates import with_noise


class Brain:
    """The MNI152 tissue maps that nilearn bundles: a slab of 2 mm voxels, or all of it at 4 mm."""

    def __init__(self, whole=False):
        resolution = 4 if whole else 2
        part = np.s_[:, :, :] if whole else np.s_[12:87, 14:62, 36:46]
        self.grey = datasets.load_mni152_gm_template(resolution).slicer[part]
        self.white = datasets.load_mni152_wm_template(resolution).slicer[part]
        self.mask = datasets.load_mni152_brain_mask(resolution).slicer[part]
        self.inside = self.mask.get_fdata() > 0

    def scan(self, grey=4.0, white=1.0, noise_sd=0.2, seed=0):
        """The truth and a noisy scan of it, at 4 mm FWHM. `noise_sd` is a share of the mean."""
        uptake = image.math_img(f"{grey} * g + {white} * w", g=self.grey, w=self.white)
        truth = image.smooth_img(uptake, 4).get_fdata()
        phantom = with_noise(truth, self.inside, self.mask.affine, noise_sd, 0, seed)
        mean = truth[self.inside].mean()
        return phantom.image(mean * phantom.truth), phantom.image(mean * phantom.noisy)

    def show(self, images, truth=None, cmap="gray", limits=(0, 4.5)):
        """The middle axial slice of each image, and its RMSE in the mask if `truth` is given."""
        planes = {}
        for title, img in images.items():
            data = img.get_fdata()
            if truth is not None and img is not truth:
                errors = (data - truth.get_fdata())[self.inside]
                title = f"{title}\nRMSE {np.sqrt(np.mean(errors**2)):.3f}"
            planes[title] = np.where(self.inside, data, np.nan)[:, :, data.shape[2] // 2]
        show_planes(planes, cmap, limits)


def show_planes(planes, cmap="gray", limits=(None, None)):
    """Draw titled (x, y) arrays side by side, on one colour scale. NaN is left blank."""
    finite = np.concatenate([plane[np.isfinite(plane)] for plane in planes.values()])
    low, high = np.percentile(finite, [0.5, 99.5]) if limits == (None, None) else limits
    width, height = next(iter(planes.values())).shape
    size = 3.2 * len(planes) + 0.8, 3.2 * height / width + 0.7
    figure, axes = plt.subplots(1, len(planes), figsize=size, layout="constrained", squeeze=False)
    for axis, (title, plane) in zip(axes[0], planes.items(), strict=True):
        drawn = axis.imshow(plane.T, cmap, vmin=low, vmax=high, origin="lower")
        axis.set_title(title)
        axis.set_axis_off()
    figure.colorbar(drawn, ax=axes[0], shrink=0.8)
    plt.show()

"""The README's picture of MRI: ``mri_picture.py OUT.png``."""

import sys

import images
import mri
import numpy as np
from matplotlib.figure import Figure
from nilearn import datasets

from neurotpst.simulate.phantom import Phantom

SLICE, BOX, PERCENT = 84, np.s_[18:180, 18:216], 7

if __name__ == "__main__":
    template, brain = datasets.load_mni152_template(1), datasets.load_mni152_brain_mask(1)
    slab = np.s_[..., SLICE - 16 : SLICE + 17]
    truth, mask = template.get_fdata()[slab], brain.get_fdata()[slab] > 0
    truth *= mri.WHITE_MATTER / np.quantile(truth[mask], 0.9)
    case = mri.rician(Phantom(truth, truth, mask, template.affine), PERCENT, 0)
    versions = {
        "The truth: MNI152's T1": truth,
        f"With {PERCENT}% Rician noise": case.noisy,
        "The best Gaussian": case.best_gaussian()[1],
        "neurotpst, with no option": images.denoised(case),
    }
    figure = Figure(figsize=(12, 4), facecolor="black", layout="constrained")
    brightest = np.quantile(case.truth[case.mask], 0.995)
    for panel, (title, volume) in zip(figure.subplots(1, 4), versions.items(), strict=True):
        panel.imshow(
            (volume * mask)[..., 16][BOX].T,
            "gray",
            vmin=0.3 * brightest,
            vmax=brightest,
            origin="lower",
        )
        panel.set_title(title, color="white")
        panel.set_axis_off()
    figure.savefig(sys.argv[1], dpi=110)

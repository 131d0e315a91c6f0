"""The README's picture of MRI: ``mri_picture.py OUT.png``."""

import sys

import images
import mri
import numpy as np
from matplotlib.figure import Figure

SLICE, BOX = 9, np.s_[40:216, 20:236]

if __name__ == "__main__":
    case, _ = mri.low_field()
    result = images.denoised(case, mask_img=None)
    versions = {
        "One real 0.3 T scan": case.noisy,
        "The best Gaussian": case.best_gaussian()[1],
        "neurotpst, with no option": result,
        "The mean of three scans": (case.noisy + 2 * case.truth) / 3,
    }
    figure = Figure(figsize=(12, 4), facecolor="black", layout="constrained")
    brightest = np.quantile(case.truth[case.mask], 0.995)
    for panel, (title, volume) in zip(figure.subplots(1, 4), versions.items(), strict=True):
        panel.imshow(volume[..., SLICE][BOX].T, "gray", vmin=0, vmax=brightest, origin="lower")
        panel.set_title(title, color="white")
        panel.set_axis_off()
    figure.savefig(sys.argv[1], dpi=110)

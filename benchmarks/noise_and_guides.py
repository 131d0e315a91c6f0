"""Error under the noise of real scans, with each way of describing it, and with a guide."""

import warnings
from dataclasses import replace

import images
import numpy as np
from markdown_rows import print_table
from scipy import ndimage

import neurotpst as nt
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.simulate.phantom import with_noise

# The filter's FWHM in mm, and the power of the intensity that the noise's variance follows.
NOISES = {
    "4 mm": (4, 0),
    "3 mm": (3, 0),
    "6 mm": (6, 0),
    "4 × 4 × 0 mm": ((4, 4, 0), 0),
    "4 × 4 × 7 mm": ((4, 4, 7), 0),
    "4 mm, variance as intensity": (4, 1),
    "white, variance as intensity": (0, 1),
}


def noisy(source, fwhm, power, seed):
    case = with_noise(*images.truth(source), 0, 0, seed)
    white = np.random.default_rng(seed).standard_normal(case.truth.shape)
    noise = ndimage.gaussian_filter(white, np.divide(fwhm, 2 * FWHM_PER_SD))
    level = 0.2 / noise[case.mask].std() * np.maximum(case.truth, 0) ** (power / 2)
    return replace(case, noisy=case.truth + level * noise)


def noise_rows():
    for source in images.available(["fdg", "brain"]):
        for name, (fwhm, power) in NOISES.items():
            case, widths = noisy(source, fwhm, power, 0), np.broadcast_to(fwhm, 3)
            ways = {
                "No option": {},
                "--noise-fwhm": {"noise_fwhm": tuple(1.0 * widths)},
                "¾ of it": {"noise_fwhm": tuple(0.75 * widths)},
                "1¼ of it": {"noise_fwhm": tuple(1.25 * widths)},
                "--replicate": {"replicate_img": case.image(noisy(source, fwhm, power, 1).noisy)},
            }
            fits = {"Input": case.noisy} | {k: images.denoised(case, **v) for k, v in ways.items()}
            best = case.rmse(case.best_gaussian()[1])
            errors = {way: f"{case.rmse(fit) / best:.2f}" for way, fit in fits.items()}
            yield {"Truth": source, "Noise": name, **errors}


def guide_rows():
    anatomy = images.truth("t1")[0]
    for name in ("brain", "brain-corr"):
        case = images.phantom(name, 0)
        guides = {
            "No guide": None,
            "MNI152 T1": case.image(anatomy),
            "The same, 2 mm off": case.image(np.roll(anatomy, 1, axis=1)),
        }
        best = case.rmse(case.best_gaussian()[1])
        fits = {key: images.denoised(case, guide_img=guide) for key, guide in guides.items()}
        yield {"Image": name} | {key: f"{case.rmse(fit) / best:.3f}" for key, fit in fits.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print_table("A guide: RMSE over the best Gaussian's", guide_rows())
    print_table("Noise: RMSE over the best Gaussian's", noise_rows())

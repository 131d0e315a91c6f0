"""Contrast recovery of hot and cold spheres, beside a Gaussian that leaves as much noise."""

import images
import mri
import numpy as np
import scans
from markdown_rows import print_table
from scipy import ndimage, optimize

DIAMETERS = (6, 10, 16)
# The truth is multiplied by these inside a sphere.
CONTRASTS = {"hot": 2.0, "cold": 0.25}
SPACING = 16
# In voxels: 4.5 mm FWHM and 4 mm together.
SCANNER_SD = 1.28


def spheres(case, seed):
    """For each diameter, the voxels of spheres at random among well-spaced places."""
    deep = ndimage.distance_transform_edt(case.mask) > 5
    places = np.argwhere(deep[seed::SPACING, seed::SPACING, seed::SPACING]) * SPACING + seed
    places = np.random.default_rng(seed).permutation(places)[:18]
    for number, diameter in enumerate(DIAMETERS):
        centres = np.zeros(case.mask.shape, dtype=bool)
        centres[tuple(places[number::3].T)] = True
        yield diameter, ndimage.distance_transform_edt(~centres, 2) <= diameter / 2


def background_noise(fits, mask):
    return np.std((fits[0] - fits[1])[mask]) / np.sqrt(2)


def matched_gaussian(cases, noise):
    """The SD, in voxels, of the Gaussian that leaves this much of the noise."""

    def excess(sd):
        fits = [ndimage.gaussian_filter(case.noisy, sd) for case in cases[:2]]
        return background_noise(fits, cases[0].mask) - noise

    return optimize.brentq(excess, 0.3, 5, xtol=1e-3)


def recoveries(name, cases):
    """A sphere on a reconstructed scan is blurred as the scanner and its filter would."""
    blur = SCANNER_SD if name in scans.SCANS else 0
    healthy = [images.denoised(case) for case in cases]
    sd = matched_gaussian(cases, background_noise(healthy, cases[0].mask))
    for kind, contrast in CONTRASTS.items():
        totals = {diameter: np.zeros(3) for diameter in DIAMETERS}
        for seed, case in enumerate(cases):
            lesions = dict(spheres(case, seed))
            change = (contrast - 1) * case.truth * np.any(list(lesions.values()), axis=0)
            change = ndimage.gaussian_filter(change, blur)
            ill = images.denoised(images.with_truth(case, case.truth + change))
            seen = change, ill - healthy[seed], ndimage.gaussian_filter(change, sd)
            for diameter, inside in lesions.items():
                totals[diameter] += [volume[inside].sum() for volume in seen]
        yield {"Image": f"`{name}`", "Sphere": kind} | _shares(totals)


def rows():
    for name in ("osem", "amyloid"):
        yield from recoveries(name, scans.draws(name))
    for name in images.available(["fdg", "brain"]):
        yield from recoveries(name, [images.phantom(name, seed) for seed in range(scans.N_DRAWS)])


def dark_spheres(percent, diameters=(3.5, 6)):
    """In the white matter of a T1, four noise SDs deep."""
    head, totals = mri.colin(), {diameter: np.zeros(3) for diameter in diameters}
    cases = [mri.rician(head, percent, seed) for seed in range(2)]
    healthy = [images.denoised(case) for case in cases]
    sd = matched_gaussian(cases, background_noise(healthy, head.mask))
    deep = ndimage.distance_transform_edt(head.mask & (head.truth > 0.9 * mri.WHITE_MATTER)) > 4.5
    for seed, diameter in enumerate(diameters):
        centres = np.zeros(deep.shape, bool)
        centres[::12, ::12, ::12] = deep[::12, ::12, ::12]
        inside = ndimage.distance_transform_edt(~centres) <= diameter / 2
        change = -4 * percent / 100 * mri.WHITE_MATTER * inside
        ill = images.denoised(images.with_truth(cases[seed], head.truth + change))
        seen = change, ill - healthy[seed], ndimage.gaussian_filter(change, sd)
        totals[diameter] += [volume[inside].sum() for volume in seen]
    return {"Image": f"T1, {percent}% noise"} | _shares(totals)


def _shares(totals):
    return {
        f"{diameter} mm": f"{ours / true:.2f} ({gaussian / true:.2f})"
        for diameter, (true, ours, gaussian) in totals.items()
    }


if __name__ == "__main__":
    print_table("Share of the contrast recovered (the Gaussian's in brackets)", rows())
    print_table("Dark spheres in white matter", map(dark_spheres, (4, 7)))

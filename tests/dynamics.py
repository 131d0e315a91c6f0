"""Small series whose truth is known, for the tests of the joint fit."""

from functools import cache

import numpy as np
from volumes import ball, centred, image, noise, shells, waves

import neurotpst as nt
from phantoms.dynamic import dynamic_scans
from phantoms.folded import folded_head

SIZE = 20
MASK = ball(SIZE)


def truth(n_frames=12):
    """Two images: one washes out, and the other fills."""
    times = np.linspace(0, 1, n_frames)
    return shells(SIZE)[..., None] * np.exp(-2 * times) + waves(SIZE)[..., None] * times


def noise_sds(n_frames=12):
    """Highest at the ends, as in short early frames and decay-corrected late ones."""
    return 0.1 + 0.6 * np.linspace(-0.4, 0.6, n_frames) ** 2


def noise_of(n_frames=12, seed=0, fwhm=4):
    draws = [noise(MASK.shape, 1000 * seed + frame, fwhm) for frame in range(n_frames)]
    return np.stack(draws, axis=-1) * noise_sds(n_frames)


def spot(radius, centre=(3, -2, 1)):
    return radius >= np.linalg.norm(centred(SIZE).T - centre, axis=-1).T


def fit(series, **settings):
    return nt.denoise(image(series), image(MASK), **{"series": "joint", "n_jobs": 1, **settings})


@cache
def reconstructed():
    """A small head through the scanner, with 12 frames."""
    minutes = (1, 1, 2, 3, 3, 5, 5, 10, 10, 15, 15, 20)
    return dynamic_scans(folded_head((84, 84, 64), seed=3), minutes=minutes)[0]

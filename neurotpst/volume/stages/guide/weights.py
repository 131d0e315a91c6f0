"""How much the guide counts at each voxel. The data decide, and no noise model is needed.

A regression's error is read from how its residuals happen to match the guide in small windows.
That holds for correlated noise, and counts an anatomy that the guide gets wrong as noise too.
"""

import numpy as np

from neurotpst.arrays import Bools, Floats, sds_holding
from neurotpst.noise.chance import chance_deviate
from neurotpst.volume.stages.guide.detail import Neighbourhood

# The smallest thing that the image shows, a patch that holds its noise, and a region. They are SDs,
# in voxel edges or in SDs of the image's resolution.
WINDOWS = (1.0, 1.7, 4.0)
# Σw / Σw² of a Gaussian window in three dimensions.
_WINDOW_RATIO = 2**1.5
# The χ² that the best of all blurs, shifts and hats reaches by chance, with room to spare.
_CHANCE = 100.0
# A spot is given up whole once this share of it is contradicted.
_SHARE_OF_SPOT = 0.25
_TINY = 1e-12


def regional_weights(
    image: Floats, guide: Floats, known: Bools, windows: list[Neighbourhood]
) -> Floats:
    """The (n,) local slope of the `image`'s detail on the `guide`'s, its least-squares fit.

    Each region's slope is shrunk towards 1, as far as regions are found to be alike. All are 0 if
    chance could explain as much.
    """
    products = (image - guide) * guide
    squares = guide**2
    explained = float(squares.sum())
    if explained < _TINY:
        return np.zeros_like(image)
    _, patch, region = windows
    excess = region.sum(products)
    energy = region.sum(squares) + _TINY
    by_chance = patch.sum(products - excess / energy * squares)
    noise = float(np.mean(by_chance**2) / np.mean(patch.count * squares))
    # A handful of voxels leaves no residuals to judge by. Then the image itself may be all noise.
    variance = max(_WINDOW_RATIO * noise, float(np.mean(image[known] ** 2)))
    belief = max(0.0, 1 - (_CHANCE * variance / explained) ** 2)
    spread = float(np.mean(excess**2 - noise * energy) / np.mean(energy**2))
    if spread <= 0:
        return np.full_like(image, belief)
    return np.asarray(belief * np.maximum(1 + excess / (energy + noise / spread), 0))


def upheld(image: Floats, guide: Floats, known: Bools, windows: list[Neighbourhood]) -> Floats:
    """The (n,) share of the `guide`'s detail to keep: less in spots that the `image` lacks."""
    spot, _, region = windows
    misses = guide - image
    shortfall = spot.sum(misses * guide)
    energy = spot.sum(guide**2) + _TINY
    level = region.mean(np.abs(misses), known)
    scores = shortfall / (np.sqrt(energy) * level + _TINY)
    telling = known & (energy > 1e-4 * energy[known].mean())
    error = float(np.median(np.abs(scores[telling]))) / sds_holding(0.5)
    # Each spot is a test of its own, since a false alarm only gives up a little of the guide.
    contradicted = np.clip(scores / (error + _TINY) - chance_deviate(1), 0, 1)
    doubt = np.minimum(spot.mean(contradicted) / _SHARE_OF_SPOT, 1)
    return np.asarray(1 - doubt * np.clip(shortfall / energy, 0, 1))

"""Draws of noise that tell a variance far better than independent ones would.

The variance of a fit to few draws errs by chance products of different voxels' noise. So voxels
get one of k colours, such that those of one colour lie far apart, and each colour gets a column of
an orthogonal matrix as its values in k draws. Products of neighbours then cancel exactly (Bekas,
Kokiopoulou and Saad, 2007). A random sign for each voxel keeps every single draw white.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import side_by_side
from neurotpst.volume.errors.doubt import erring_high

# More draws are made in several sets. Voxels of one colour are then six apart, and hardly interact.
_MOST_COLOURS = 256


class Draws:
    """`n_draws` of the `noise` in all, with the allowance for an uncertain level."""

    def __init__(self, noise: NoiseModel, n_draws: int, rng: np.random.Generator) -> None:
        self._noise = erring_high(noise)
        self._level = self._noise.sd.astype(np.float32)
        self._makers = _white_draws(self._noise.sources, n_draws, rng)

    def take(self, count: int) -> Floats:
        """Return the next (n, `count`) draws. They do not depend on the threads."""
        draws = np.empty((count, len(self._level)), np.float32)

        def fill(white: Callable[[], Floats], row: Floats) -> None:
            np.multiply(self._noise.correlated(white()), self._level, out=row)

        pairs = zip(islice(self._makers, count), draws, strict=True)
        side_by_side([partial(fill, *pair) for pair in pairs])
        return draws.T


def _white_draws(
    places: tuple[Ints, ...], n_draws: int, rng: np.random.Generator
) -> Iterator[Callable[[], Floats]]:
    """Yield what makes each draw at the voxels with these indices."""
    for numbers in np.array_split(np.arange(n_draws), -(-n_draws // _MOST_COLOURS)):
        count = len(numbers)
        # Each colour is a sheared cubic lattice.
        steps = np.rint(count ** (np.arange(3) / 3)).astype(int)
        colours = np.asarray(sum(map(np.multiply, steps, places))) % count
        # The second half of a row holds its values with the other sign.
        picks = colours + count * rng.integers(2, size=colours.shape)
        orthogonal = np.linalg.qr(rng.standard_normal((count, count)))[0]
        rows = np.sqrt(count) * np.hstack([orthogonal, -orthogonal])
        for row in rows.astype(np.float32):
            yield partial(row.take, picks)

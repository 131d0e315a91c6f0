"""How a fit responds to noise, and how that changes with what is added to the fit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.solve.protocol import BATCH

# It gives the fit to (n, k) draws, or to one (n,) draw.
Filter = Callable[[Floats], Floats]


class Response(NamedTuple):
    """What a fit makes of draws of noise.

    Attributes
    ----------
    of_noise : gives the same fit to (n, k) draws, of which `batch` are worth solving together
    roughly : gives nearly that in a fraction of the time, if the solver can
    adapted : for each part that follows the data: the fit to an (n,) draw, with that part redone
    strides : (3,) those of the grid on which the network saw the image
    """

    of_noise: Filter
    batch: int = BATCH
    roughly: Filter | None = None
    adapted: tuple[Filter, ...] = ()
    strides: Ints | None = None

    def keeping(self, shares: Floats) -> Self:
        """Return that of the fit with these (n,) `shares` of what it removed put back."""

        def kept(fit: Filter, draws: Floats) -> Floats:
            fits = fit(draws)
            return np.asarray(fits + (shares * (draws - fits).T).T)

        return self._replace(
            of_noise=partial(kept, self.of_noise),
            roughly=self.roughly and partial(kept, self.roughly),
            adapted=tuple(partial(kept, refit) for refit in self.adapted),
        )

    def with_term(self, fitted: Floats, term: Floats, refitted: Filter) -> Self:
        """Return that of the (n,) `fitted` values plus a `term`, which is `refitted` to a draw."""

        def adapted(draw: Floats) -> Floats:
            change = refitted(fitted + term + draw) - term
            return np.asarray(change + self.of_noise((draw - change)[:, None])[:, 0])

        return self._replace(adapted=(*self.adapted, adapted))

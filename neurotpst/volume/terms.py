"""Terms: parts of an image that are taken out before the solve, and added to the fit afterwards."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from neurotpst.arrays import Floats
from neurotpst.volume.errors.propagation import Propagation


class Unfitted(NamedTuple):
    """An image that is about to be fitted.

    Attributes
    ----------
    values : (n,), NaN where missing
    despiked : the same, with each wild voxel at the level of its neighbours
    is_component : whether a series mixed it from frames, and told it its noise
    must_be_linear : whether its filter will serve other images too
    """

    values: Floats
    despiked: Floats
    is_component: bool
    must_be_linear: bool


class Term(NamedTuple):
    """The (n,) `values` of a term, and the `rest` of the image, which the spline is fitted to.

    Attributes
    ----------
    visible : the (n,) part of the term that the steering network is to see with the rest
    penalty_factor : how much stiffer the spline may be, with less detail left to follow
    refitted : gives the term's values for another image, if they follow the noise
    propagation : what adding the term does to the fit's noise, if anything
    entries, pictures : for the sidecar and for the report
    """

    values: Floats
    rest: Floats
    visible: Floats | float = 0.0
    penalty_factor: float = 1.0
    refitted: Callable[[Floats], Floats] | None = None
    propagation: Propagation | None = None
    entries: Mapping[str, Any] = {}
    pictures: Mapping[str, Floats] = {}


FindTerm = Callable[[Unfitted], Term | None]

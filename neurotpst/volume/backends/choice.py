"""Which solver serves a spline."""

from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.limits import MAX_ITERATIVE_DEGREE
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.backends.tiles import Tiler


def backend_for(
    meshed: MeshedMask, degree: int = 2, smoothness: int | str = "soft", tiler: Tiler | None = None
) -> Backend:
    """Return the solver for this spline. Each is imported late, since a run needs only one."""
    if meshed.lattice and meshed.lattice.by_differences:
        from neurotpst.volume.backends.differences import Differences

        return Differences(meshed, degree, smoothness, tiler)
    # Laid now, so that a mesh that misses the mask is refused before any thread needs it.
    meshed.mesh  # noqa: B018
    if smoothness == "soft" and degree <= MAX_ITERATIVE_DEGREE:
        from neurotpst.volume.backends.kinks import Kinks

        return Kinks(meshed, degree, smoothness, tiler)
    from neurotpst.volume.backends.exact import Exact

    return Exact(meshed, degree, smoothness, tiler)

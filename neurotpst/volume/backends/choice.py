"""Which solver serves a spline."""

from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.limits import is_solved_directly
from neurotpst.volume.backends.form import DEFAULT_FORM, SplineForm
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.backends.tiles import Tiler


def backend_for(
    meshed: MeshedMask, form: SplineForm = DEFAULT_FORM, tiler: Tiler | None = None
) -> Backend:
    """Choose the solver. Each is imported late, since a run needs only one.

    Parameters
    ----------
    meshed : the mask in its mesh or lattice
    form : the spline's degree and smoothness
    tiler : what cuts each solve into tiles, if anything

    Returns
    -------
    The backend, which has made no system yet.
    """
    if meshed.lattice and meshed.lattice.by_differences:
        from neurotpst.volume.backends.differences import Differences

        return Differences(meshed, form, tiler)
    # Laid now, so that a mesh that misses the mask is refused before any thread needs it.
    meshed.mesh  # noqa: B018
    if not is_solved_directly(form.degree, form.smoothness):
        from neurotpst.volume.backends.kinks import Kinks

        return Kinks(meshed, form, tiler)
    from neurotpst.volume.backends.exact import Exact

    return Exact(meshed, form, tiler)

"""The kind of spline that is asked for."""

from typing import NamedTuple

from neurotpst.mesh.mesh import Mesh


class SplineForm(NamedTuple):
    """A spline's `degree` and `smoothness`, on the user's `mesh` or else on a lattice."""

    degree: int = 2
    smoothness: int | str = "soft"
    mesh: Mesh | None = None

    @property
    def is_default(self) -> bool:
        """Whether it is the soft quadratic on a lattice, whose cells and voxels may be chosen."""
        return self.degree == 2 and self.smoothness == "soft" and self.mesh is None


DEFAULT_FORM = SplineForm()

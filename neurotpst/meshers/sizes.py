"""The size that is asked of a mesh: checking the request, and how near a mesh came to it."""

import math
from numbers import Real

from neurotpst.errors import InputError
from neurotpst.mesh.checks import whole_number
from neurotpst.runtime.limits import MAX_TETRAHEDRA
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import warn

DEFAULT_TETRAHEDRA = 600
_BYTES_PER_TETRAHEDRON = 400


def checked_count(n_tetrahedra: object) -> int:
    """`n_tetrahedra` as an int, if a mesh of that size can be made."""
    count = whole_number(n_tetrahedra, "n_tetrahedra", 1, MAX_TETRAHEDRA)
    check_memory(
        count * _BYTES_PER_TETRAHEDRON, f"A mesh of {count:,} tetrahedra", "Ask for fewer."
    )
    return count


def checked_cell_size(cell_size: object, volume: float) -> float:
    """`cell_size` as a float, if `volume` mm³ can be meshed that finely."""
    if not isinstance(cell_size, Real) or not 0 < float(cell_size) < math.inf:
        raise InputError(f"cell_size must be a positive number of mm, not {cell_size!r}.")
    size = float(cell_size)
    count = 6 * float(volume) / size / size / size
    if count > MAX_TETRAHEDRA:
        raise InputError(
            f"Cells of {size:g} mm would make about {count:.2g} tetrahedra, and the limit is "
            f"{MAX_TETRAHEDRA:,}. Choose larger cells."
        )
    check_memory(count * _BYTES_PER_TETRAHEDRON, f"A mesh of {size:g} mm cells", "Enlarge them.")
    return size


def miss(n_made: int, n_asked: int) -> float:
    """How far one count is from the other, as the logarithm of their ratio."""
    return abs(math.log(n_made / n_asked))


def warn_if_far(n_made: int, n_asked: int) -> None:
    """Tell the user when the shape did not allow a mesh of the size asked for."""
    if miss(n_made, n_asked) > math.log(1.5):
        warn(
            f"The mesh has {n_made:,} tetrahedra: this shape allowed nothing nearer to the "
            f"{n_asked:,} asked for."
        )

"""Refusing arrays that are not a mesh, naming the element at fault."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.faces import FACE_CORNERS, edges_of, faces_and_sides, ranked
from neurotpst.runtime.limits import MAX_TETRAHEDRA

# A tetrahedron is flat if its volume is under this share of the cube on its longest side.
_FLAT = 1e-12


def real_array(values: ArrayLike, name: str) -> Floats:
    """`values` as a C-ordered float64 array, in which masked entries are NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
        return np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be an array of real numbers: {error}.") from error


def whole_number(value: object, name: str, lowest: int, highest: int, other: str = "") -> int:
    """`value` as an int within the bounds. `other` names what else the caller accepts."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if lowest <= number <= highest:
            return number
    raise InputError(
        f"{name} must be a whole number from {lowest} to {highest:,}{other}; got {value!r}."
    )


def checked_points(points: ArrayLike, name: str = "points") -> Floats:
    """`points` as an (n, 3) float64 array."""
    array = real_array(points, name)
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(
            f"The {name} must have shape (n, 3), one row of x, y, z each, not {array.shape}."
        )
    return array


def checked_arrays(vertices: ArrayLike, tetrahedra: ArrayLike) -> tuple[Floats, Ints]:
    """Copies of the finite (V, 3) vertices and of the (T, 4) vertex numbers, all in range."""
    points = checked_points(vertices, "vertices").copy()
    for vertex in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        raise InputError(
            f"Vertex {vertex} has coordinates that are not finite: {points[vertex].tolist()}."
        )
    numbers = real_array(tetrahedra, "tetrahedra")
    if numbers.ndim != 2 or numbers.shape[1] != 4 or not 0 < len(numbers) <= MAX_TETRAHEDRA:
        raise InputError(
            "The tetrahedra must have shape (T, 4), one row of vertex numbers each, with T from 1 "
            f"to {MAX_TETRAHEDRA:,}, not {numbers.shape}."
        )
    for row in np.flatnonzero((numbers != np.floor(numbers)).any(axis=1))[:1]:
        raise InputError(
            f"Tetrahedron {row} has vertex numbers that are not whole: {numbers[row].tolist()}."
        )
    for row, column in np.argwhere((numbers < 0) | (numbers >= len(points)))[:1]:
        one_based = numbers.min() >= 1 and numbers.max() == len(points)
        raise InputError(
            f"Tetrahedron {row} names vertex {numbers[row, column]:.0f}, which is out of range: "
            f"the vertices are numbered 0 to {len(points) - 1}."
            + (" The numbers look 1-based: subtract 1 from them." if one_based else "")
        )
    return points, numbers.astype(np.int32)


def check_elements(vertices: Floats, tetrahedra: Ints) -> None:
    """Refuse flat, repeated and folded tetrahedra, and faces with more than two owners."""
    edges = edges_of(vertices, tetrahedra).swapaxes(0, 1)
    longest = np.abs(edges).max(axis=(1, 2), keepdims=True)
    signed = np.linalg.det(edges / np.where(longest > 0, longest, 1))
    flat = np.flatnonzero(~(np.abs(signed) > 6 * _FLAT))
    if len(flat):
        raise InputError(
            f"Tetrahedron {flat[0]} is flat: its vertices {tetrahedra[flat[0]].tolist()} lie in "
            f"one plane. Remove the flat tetrahedra ({len(flat):,} in all), or mesh again."
        )
    for pair in _first_repeat(ranked(np.sort(tetrahedra).T), 2):
        raise InputError(
            f"Tetrahedron {pair[1]} is repeated: it has the same vertices as tetrahedron "
            f"{pair[0]}. Remove one of them."
        )
    faces, sides = faces_and_sides(tetrahedra, signed > 0)

    def corners(face: int) -> list[int]:
        return sorted(tetrahedra[face // 4, FACE_CORNERS[face % 4]].tolist())

    for owners in _first_repeat(faces.ravel(), 3):
        raise InputError(
            f"The face with vertices {corners(owners[0])} is shared by three tetrahedra, "
            f"{(owners // 4).tolist()}. A face can join only two: remove one, or mesh again."
        )
    for pair in _first_repeat((2 * faces + sides).ravel(), 2):
        raise InputError(
            f"Tetrahedra {pair[0] // 4} and {pair[1] // 4} overlap: both lie on the same side of "
            f"their shared face {corners(pair[0])}. Check that the vertex numbers count "
            "from 0 and belong to these vertices, or mesh again."
        )


def _first_repeat(numbers: Ints, times: int) -> list[Ints]:
    """The places of one of the `numbers` that occurs so many `times`, if any does."""
    repeated = np.flatnonzero(np.bincount(numbers) >= times)
    return [np.flatnonzero(numbers == number)[:times] for number in repeated[:1]]

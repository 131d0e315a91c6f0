"""The elimination tree of a C⁰ spline, by nested dissection."""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Ints
from neurotpst.mesh.mesh import Mesh
from neurotpst.solve.direct.bisection import Piece, bisect, extents
from neurotpst.solve.direct.fronts import Front, Patch, Picking, check_solver_memory


def dissection_fronts(mesh: Mesh, numbering: Ints, coupling: Any | None) -> list[Front]:
    """Fronts whose variables are the coefficients themselves.

    `coupling` is a sparse matrix whose entries may also join neighbouring tetrahedra.
    """
    order, whole = bisect(mesh, numbering.shape[1])
    graph = _graph(numbering, coupling)
    places = np.repeat(np.arange(len(order)), numbering.shape[1])
    reach = extents(numbering[order].ravel(), places, places, graph.shape[0])
    inner_sets = _separators(whole, np.arange(graph.shape[0]), graph, reach)
    step_of = np.empty(graph.shape[0], dtype=np.intp)
    for step, inner in enumerate(inner_sets):
        step_of[inner] = step
    # A tetrahedron enters at the front that eliminates the first of its coefficients.
    homes = step_of[numbering].min(axis=1)
    ends = np.cumsum(np.bincount(homes, minlength=len(inner_sets)))
    residents = np.split(np.argsort(homes, kind="stable"), ends[:-1])

    fronts: list[Front] = []
    passed: list[Ints] = []
    position = np.empty_like(step_of)
    for step, piece in enumerate(whole.children_first()):
        inner = inner_sets[step]
        children = [passed.pop() for _ in piece.halves]
        touched = np.concatenate([graph[inner].indices, *children])
        passed.append(np.unique(touched[step_of[touched] > step]))
        numbers = np.concatenate([inner, passed[-1]])
        everything = np.arange(len(numbers))
        position[numbers] = everything
        patch = Patch(
            residents[step],
            position[numbering[residents[step]]],
            numbers,
            everything[: len(inner)],
            Picking(everything),
        )
        links = tuple(Picking(position[child]) for child in children)
        fronts.append(Front(len(numbers), len(inner), links, patch))
    factors = sum(front.size * front.n_inner for front in fronts)
    check_solver_memory(2 * factors + 6 * max(front.size for front in fronts) ** 2, len(order))
    return fronts


def _graph(numbering: Ints, coupling: Any | None) -> Any:
    """A boolean CSR array of the pairs of coefficients that meet in an equation."""
    starts = np.arange(len(numbering) + 1) * numbering.shape[1]
    incidence = sparse.csr_array((np.ones(numbering.size, dtype=bool), numbering.ravel(), starts))
    graph = incidence.T @ incidence
    if coupling is not None:
        joined = coupling.astype(bool)
        graph = graph + joined + joined.T
    return graph.tocsr()


def _separators(piece: Piece, numbers: Ints, graph: Any, reach: tuple[Ints, Ints]) -> list[Ints]:
    """Deal `numbers` out to the pieces, children first, so that no entry joins two halves."""
    if not piece.halves:
        return [numbers]
    first, second = piece.halves
    in_first = reach[1][numbers] < first.stop
    in_second = reach[0][numbers] >= first.stop
    across = np.zeros(graph.shape[0], dtype=bool)
    across[numbers[in_second]] = True
    in_first[in_first] = ~(graph[numbers[in_first]] @ across)
    return [
        *_separators(first, numbers[in_first], graph, reach),
        *_separators(second, numbers[in_second], graph, reach),
        numbers[~(in_first | in_second)],
    ]

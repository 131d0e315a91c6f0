"""The error of a quadratic spline whose kinks are penalised, and its gradient by the tensors."""

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.solve.differences.stencil import COLUMNS, ENTRIES, ROWS
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.solve.iterative.system import IterativeSystem
from neurotpst.spline.bernstein import index_of
from neurotpst.spline.soft_penalty import STEERED_JUMP_WEIGHT
from neurotpst.volume.backends.tetrahedra import in_tetrahedra, pooling, to_world
from training.steering.examples import LEAST_ERROR


def through_kinks(
    meshed: MeshedMask,
    known: Bools,
    targets: tuple[Floats, Floats, Floats],
    tensors: Floats,
    tolerance: float,
) -> tuple[float, Floats]:
    """The loss under the voxels' (n, 6) `tensors`, and its (n, 6) gradient.

    `targets` are the (n,) values, their truth, and the loss's weights.
    """
    values, truth, weights = targets
    space, penalty = SoftSpace(meshed.mesh, 2, meshed.located), 1 / meshed.grid.voxel_volume
    own = in_tetrahedra(meshed, tensors)
    system = IterativeSystem(space, known * 1.0).steered(own)
    fit = system.coefficients(values[:, None], penalty, tolerance)
    # A voxel without data could not pass its slope on as a value to fit.
    shares, misses = weights * known / np.sum(weights * known), system.fitted(fit)[:, 0] - truth
    error = float(shares @ misses**2) + LEAST_ERROR
    loss, slopes = float(np.log(error)), 2 * shares * misses / error
    adjoint = system.coefficients(slopes[:, None], penalty, tolerance)
    pair = np.empty((2, space.size))
    pair[:, space.order.rank] = fit[:, 0], adjoint[:, 0]
    by_tetrahedron = -penalty * (_of_energy(space, own, pair) + _of_jumps(space, own, pair))
    held, corners, totals = pooling(meshed)
    means = by_tetrahedron.reshape(-1, 9) @ to_world(meshed).T / totals[:, None]
    return loss, np.asarray(held.T @ (means + corners @ (corners.T @ means)), np.float32)


def _of_energy(space: SoftSpace, tensors: Floats, pair: Floats) -> Floats:
    """(T, 3, 3): the gradient of the thin-plate energy's form on the `pair` of splines."""
    mesh, corners = space.mesh, np.eye(4, dtype=int)
    gradients = mesh.barycentric_gradients
    edges = space.penalty.members[0][:, index_of(corners[:, None] + corners)]
    first, second = 2 * gradients.swapaxes(1, 2) @ pair[:, edges] @ gradients
    half = mesh.volumes[:, None, None] * (first @ tensors @ second)
    return np.asarray(half + half.swapaxes(1, 2))


def _of_jumps(space: SoftSpace, tensors: Floats, pair: Floats) -> Floats:
    """The same for the jumps, each of which counts (nᵀWn)² times, with its two sides' mean W."""
    mesh, (tables, kinds, weights) = space.mesh, space.penalty.couplings[1]
    near, apex, far, _ = mesh.interior_faces.T
    normals = mesh.barycentric_gradients[near, apex]
    outer = normals[:, ROWS] * normals[:, COLUMNS] / np.sum(normals**2, axis=1, keepdims=True)
    across = np.sum(outer[:, ENTRIES] * (tensors[near] + tensors[far]), axis=(1, 2)) / 2
    first, second = pair[:, space.penalty.members[1]]
    forms = np.einsum("fi,fij,fj->f", first, tables[kinds, 0], second, optimize=True)
    slopes = (STEERED_JUMP_WEIGHT * weights[:, 0] * across * forms)[:, None] * outer
    sides, count = np.r_[near, far], len(tensors)
    sums = np.transpose([np.bincount(sides, np.tile(entry, 2), count) for entry in slopes.T])
    return np.asarray(sums[:, ENTRIES])

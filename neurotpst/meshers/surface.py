"""Closed triangle surfaces around a mask, from fine to coarse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.meshers.contraction import contract, search_keys

# How far a vertex may go along its normal, in lengths of the edges around it.
_CONTRACTION_LIFTS = np.array([0.0, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.45])
_RELAXATION_LIFTS = np.array([-0.08, -0.04, -0.02, 0.0, 0.02])
_TIGHTENING_LIFTS = np.array([-0.06, -0.02])
# A fine surface is tight already, and gets fewer rounds of tightening.
_MOST_SHAKES = 30
_SHAKEN_FACES = 20_000
# Voxels that the surface keeps from the outermost centres, so that a sheet keeps a thickness.
_CLEARANCE = 0.3


@dataclass(frozen=True, eq=False)
class Surface:
    """(V, 3) `vertices` and (F, 3) `faces`, anticlockwise when seen from outside."""

    vertices: Floats
    faces: Ints

    @cached_property
    def edges(self) -> Ints:
        """The (E, 2) vertices of each edge."""
        directed = self.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        return np.asarray(directed[directed[:, 0] < directed[:, 1]])

    @cached_property
    def edge_lengths(self) -> Floats:
        """The (E,) lengths of `edges`."""
        start, end = self.vertices[self.edges.T]
        return np.asarray(np.linalg.norm(end - start, axis=1))

    @property
    def mean_edge(self) -> float:
        """The mean length of the edges."""
        return float(self.edge_lengths.mean())


class Simplifier:
    """Ever coarser surfaces of a `solid` on a grid, which pass none of the (n, 3) `guards`."""

    def __init__(self, solid: Bools, grid: Grid, guards: Floats) -> None:
        self._guards = np.tile(guards[np.argsort(search_keys(guards), kind="stable")], 2)
        self._surfaces = [_marching_cubes(solid, grid)]
        self._exhausted = False

    def surface(self, edge_length: float) -> Surface:
        """The surface whose mean edge is nearest to `edge_length`, with its faces evened out."""
        while not self._exhausted and self._surfaces[-1].mean_edge < edge_length:
            self._coarsen(edge_length)
        surface = min(self._surfaces, key=lambda s: abs(s.mean_edge - edge_length))
        while surface.mean_edge > 1.4 * edge_length:
            surface = _subdivide(surface)
        for _ in range(3):
            surface = _relax(surface, self._guards)
        rng = np.random.default_rng(0)
        for _ in range(min(_MOST_SHAKES, _SHAKEN_FACES // len(surface.faces))):
            surface = _tighten(surface, self._guards, rng)
        return _relax(surface, self._guards)

    def _coarsen(self, edge_length: float) -> None:
        last = self._surfaces[-1]
        # Short edges go first, for faces of one size. Where those are stuck, any edge may go.
        for share in (0.3, 1.0):
            coarser = _contract_shortest(last, self._guards, share)
            if len(coarser.faces) < 0.97 * len(last.faces):
                break
        self._exhausted = len(coarser.faces) == len(last.faces)
        if coarser.mean_edge > edge_length / 3:
            coarser = _relax(coarser, self._guards)
        self._surfaces.append(coarser)


def outer_voxels(mask: Bools) -> Bools:
    """The mask's voxels that touch its outside, if only by a corner."""
    return np.asarray(mask & ~ndimage.minimum_filter(mask, 3, mode="constant"))


def guard_indices(mask: Bools) -> Floats:
    """The outer voxels' centres, and a point beyond each towards each neighbour outside."""
    outer = np.argwhere(outer_voxels(mask))
    padded = np.pad(mask, 1)
    guards = [outer.astype(float)]
    for step in np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]):
        guards.append(outer[~padded[tuple((outer + 1 + step).T)]] + _CLEARANCE * step)
    return np.vstack(guards)


def _marching_cubes(mask: Bools, grid: Grid) -> Surface:
    from skimage.measure import marching_cubes

    # Just under a half: voxels that share only an edge are then joined, with no tie to break.
    indices, faces, _, _ = marching_cubes(np.pad(mask, 1).astype(np.float32), 0.45)
    # Off the grid by a hair, no four points lie in a plane and no test of a side is a tie.
    jitter = np.random.default_rng(0).uniform(-0.01, 0.01, indices.shape)
    vertices = grid.to_world(indices - 1 + jitter)
    inside_out = np.linalg.det(vertices[faces] - vertices.mean(axis=0)).sum() < 0
    return Surface(vertices, (faces[:, ::-1] if inside_out else faces).astype(np.int64))


def _subdivide(surface: Surface) -> Surface:
    """Cut every face into four, for cells that are smaller than the voxels."""
    sides = np.sort(surface.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, numbers = np.unique(sides, axis=0, return_inverse=True)
    six = np.hstack([surface.faces, len(surface.vertices) + numbers.reshape(-1, 3)])
    middles = surface.vertices[edges].mean(axis=1)
    # Off their faces by a hair, for the same reason as the vertices of marching cubes.
    middles += np.random.default_rng(0).normal(0, 1e-3 * surface.mean_edge, middles.shape)
    faces = six[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]].reshape(-1, 3)
    return Surface(np.vstack([surface.vertices, middles]), faces)


def _contract_shortest(surface: Surface, guards: Floats, share: float) -> Surface:
    order = np.argsort(surface.edge_lengths, kind="stable")
    pairs = surface.edges[order[: int(np.ceil(share * len(order)))]]
    normals, _, spacing = _neighbourhoods(surface)
    steps = _unit(normals[pairs].sum(axis=1)) * spacing[pairs].mean(axis=1)
    targets = np.stack([surface.vertices[pairs].mean(axis=1), steps], axis=1)
    return _apply(surface, guards, pairs, targets, _CONTRACTION_LIFTS)


def _relax(surface: Surface, guards: Floats) -> Surface:
    """Slide each vertex towards the middle of its faces, which evens them out."""
    _, middles, _ = _neighbourhoods(surface)
    return _slide(surface, guards, (middles - surface.vertices) / 2, _RELAXATION_LIFTS)


def _tighten(surface: Surface, guards: Floats, rng: np.random.Generator) -> Surface:
    """Slide each vertex at random, if it can then sink: so it finds a corner of the shape."""
    _, _, spacing = _neighbourhoods(surface)
    slides = rng.normal(0, 0.08, surface.vertices.shape) * spacing
    return _slide(surface, guards, slides, _TIGHTENING_LIFTS)


def _slide(surface: Surface, guards: Floats, slides: Floats, lifts: Floats) -> Surface:
    normals, _, spacing = _neighbourhoods(surface)
    normals = _unit(normals)
    # A move at right angles to the summed normal keeps the volume.
    slides = slides - normals * np.sum(slides * normals, axis=1, keepdims=True)
    targets = np.stack([surface.vertices + slides, normals * spacing], axis=1)
    pairs = np.repeat(np.arange(len(targets))[:, None], 2, axis=1)
    return _apply(surface, guards, pairs, targets, lifts)


def _apply(
    surface: Surface, guards: Floats, pairs: Ints, targets: Floats, lifts: Floats
) -> Surface:
    vertices = surface.vertices.copy()
    centres = vertices[surface.faces].mean(axis=1)
    order = np.argsort(search_keys(centres), kind="stable")
    faces = surface.faces[order]
    centres = centres[order]
    keys = search_keys(centres), search_keys(guards)
    incidence = _incidence(faces, len(vertices))
    fans = incidence.indptr.astype(np.int64), incidence.indices.astype(np.int64)
    contract(vertices, faces, pairs, targets, lifts, fans, centres, guards, keys)
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    used, renumbered = np.unique(faces, return_inverse=True)
    return Surface(vertices[used], renumbered.reshape(-1, 3))


def _neighbourhoods(surface: Surface) -> tuple[Floats, Floats, Floats]:
    """For each vertex, its faces' summed normal (V, 3), middle (V, 3) and mean edge (V, 1)."""
    corners = surface.vertices[surface.faces]
    sides = np.roll(corners, -1, axis=1) - corners
    incidence = _incidence(surface.faces, len(surface.vertices))
    counts = np.diff(incidence.indptr)[:, None]
    return (
        incidence @ np.cross(sides[:, 0], sides[:, 1]),
        incidence @ corners.mean(axis=1) / counts,
        incidence @ np.linalg.norm(sides, axis=2).mean(axis=1, keepdims=True) / counts,
    )


def _incidence(faces: Ints, n_vertices: int) -> sparse.csr_array:
    entries = np.ones(faces.size), (faces.ravel(), np.arange(faces.size) // 3)
    return sparse.csr_array(entries, shape=(n_vertices, len(faces)))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

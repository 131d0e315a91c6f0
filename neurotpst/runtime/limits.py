"""What input is accepted. Anything larger is refused before it is allocated."""

MAX_GRID_VOXELS = 1024**3 // 2
MAX_MASK_VOXELS = 50_000_000
MAX_FRAMES = 20_000
MAX_DEGREE = 10
# Above this degree the basis is too ill-conditioned for the iterative solver.
MAX_ITERATIVE_DEGREE = 4
MAX_TETRAHEDRA = 50_000_000
MAX_DRAWS = 100_000
# Of --psf. Factorising a dense matrix of this many rows takes several minutes.
MAX_COUPLED_LABELS = 10_000
# A segmentation that lies this far off a scan is flagged.
OUT_OF_REGISTER_MM = 4.0
MAX_THREADS = 4096
MAX_TABLE_BYTES = 2_000_000_000
MESHERS = ("lattice", "surface", "iso2mesh")


def is_solved_directly(degree: int, smoothness: int | str) -> bool:
    """Whether a spline is beyond the iterative solver, and so is not steered, bounded or tiled."""
    return smoothness != "soft" or degree > MAX_ITERATIVE_DEGREE

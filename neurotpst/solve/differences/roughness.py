"""The matrix of the roughness Σ tr(HWHW), with H from second differences around each voxel.

Each value here is the lanes of one run. H and W are tuples of their six entries.
"""

from typing import Any

from neurotpst.arrays import Floats, Ints
from neurotpst.runtime.compiled import inner_kernel, kernel
from neurotpst.runtime.lanes import (
    WIDE,
    load,
    load_at,
    predecessors,
    prefetch,
    store,
    successors,
    total,
    where_bit,
    widen,
    zeros,
)
from neurotpst.solve.differences.stencil import RUN

# A large volume is fetched from memory this many runs before it is needed.
_AHEAD = 16
Symmetric = tuple[Any, ...]


@kernel
def add_roughness(
    span: tuple[int, int],
    runs: Ints,
    steps: tuple[int, int],
    fits: Ints,
    tensors: Floats,
    u: Floats,
    out: Floats,
) -> float:
    """Add half the gradient of the roughness of `u` to `out`, and return the roughness."""
    zero = zeros(WIDE)
    energy = widen(zero)
    before = current = (zero, zero, zero, zero, zero, zero)
    # A run is written once the next is known, since differences along a line reach into that.
    for run in range(span[0], span[1] + 1):
        after = (zero, zero, zero, zero, zero, zero)
        if run < span[1]:
            ahead = min(run + _AHEAD, span[1] - 1)
            prefetch(u, runs[ahead] + steps[0] + steps[1], WIDE)
            prefetch(out, runs[ahead] + steps[0] + steps[1], WIDE)
            for entry in range(6):
                prefetch(tensors, 6 * ahead + entry, WIDE)
            h = _where_fitting(_hessian(u, runs[run], steps), fits, run)
            after = _where_fitting(_sandwich(_tensor(tensors, run), h), fits, run)
            energy = energy + widen(_inner_product(h, after))
        if run > span[0]:
            g = current
            centre = -2.0 * (g[0] + g[1] + g[2])
            _spread(out, runs[run - 1], steps, centre, before, g, after, 0.5, -0.5)
        before = current
        current = after
    return float(total(energy))


@kernel
def add_diagonal(
    span: tuple[int, int],
    runs: Ints,
    steps: tuple[int, int],
    fits: Ints,
    tensors: Floats,
    out: Floats,
) -> None:
    """Add the diagonal of the matrix that `add_roughness` applies."""
    zero = zeros(WIDE)
    before = current = (zero, zero, zero, zero, zero, zero)
    centre = zero
    for run in range(span[0], span[1] + 1):
        a = b = c = d = e = f = zero
        after = (zero, zero, zero, zero, zero, zero)
        if run < span[1]:
            a, b, c, d, e, f = _where_fitting(_tensor(tensors, run), fits, run)
            squares = (a * a, b * b, c * c, a * b + d * d, a * c + e * e, b * c + f * f)
            after = _where_fitting(squares, fits, run)
        if run > span[0]:
            _spread(out, runs[run - 1], steps, centre, before, current, after, 0.125, 0.125)
        centre = 4.0 * (a * a + b * b + c * c) + 8.0 * (d * d + e * e + f * f)
        before = current
        current = after


@inner_kernel
def _hessian(u: Floats, run: int, steps: tuple[int, int]) -> Symmetric:
    x, y = steps
    twice = 2.0 * load(u, run, WIDE)
    corners = _along(u, run + y, x) - _along(u, run - y, x)
    return (
        load(u, run + x, WIDE) + load(u, run - x, WIDE) - twice,
        load(u, run + y, WIDE) + load(u, run - y, WIDE) - twice,
        load_at(u, RUN * run + 1, WIDE) + load_at(u, RUN * run - 1, WIDE) - twice,
        0.25 * corners,
        0.25 * (_along_the_line(u, run + x) - _along_the_line(u, run - x)),
        0.25 * (_along_the_line(u, run + y) - _along_the_line(u, run - y)),
    )


@inner_kernel
def _along(u: Floats, run: int, step: int) -> Any:
    return load(u, run + step, WIDE) - load(u, run - step, WIDE)


@inner_kernel
def _along_the_line(u: Floats, run: int) -> Any:
    return load_at(u, RUN * run + 1, WIDE) - load_at(u, RUN * run - 1, WIDE)


@inner_kernel
def _spread(
    out: Floats,
    run: int,
    steps: tuple[int, int],
    centre: Any,
    before: Symmetric,
    g: Symmetric,
    after: Symmetric,
    alike: float,
    unlike: float,
) -> None:
    """Add each entry of `g` to the points of its difference, and `centre` to the voxel itself.

    A mixed entry counts `alike` times at corners whose steps have one sign, else `unlike` times.
    """
    x, y = steps
    _add(out, run, centre + predecessors(before[2], g[2]) + successors(g[2], after[2]))
    _add_beside(out, run, x, g[0], before[4], g[4], after[4], alike, unlike)
    _add_beside(out, run, y, g[1], before[5], g[5], after[5], alike, unlike)
    _add(out, run + x + y, alike * g[3])
    _add(out, run - x - y, alike * g[3])
    _add(out, run + x - y, unlike * g[3])
    _add(out, run - x + y, unlike * g[3])


@inner_kernel
def _add_beside(
    out: Floats,
    run: int,
    step: int,
    straight: Any,
    before: Any,
    mixed: Any,
    after: Any,
    alike: float,
    unlike: float,
) -> None:
    from_behind = predecessors(before, mixed)
    from_ahead = successors(mixed, after)
    _add(out, run + step, straight + alike * from_behind + unlike * from_ahead)
    _add(out, run - step, straight + unlike * from_behind + alike * from_ahead)


@inner_kernel
def _add(out: Floats, run: int, value: Any) -> None:
    store(out, run, load(out, run, WIDE) + value)


@inner_kernel
def _tensor(tensors: Floats, run: int) -> Symmetric:
    first = 6 * run
    return (
        load(tensors, first, WIDE),
        load(tensors, first + 1, WIDE),
        load(tensors, first + 2, WIDE),
        load(tensors, first + 3, WIDE),
        load(tensors, first + 4, WIDE),
        load(tensors, first + 5, WIDE),
    )


@inner_kernel
def _where_fitting(m: Symmetric, fits: Ints, run: int) -> Symmetric:
    return (
        where_bit(m[0], fits, run, 1),
        where_bit(m[1], fits, run, 2),
        where_bit(m[2], fits, run, 4),
        where_bit(m[3], fits, run, 8),
        where_bit(m[4], fits, run, 16),
        where_bit(m[5], fits, run, 32),
    )


@inner_kernel
def _sandwich(w: Symmetric, h: Symmetric) -> Symmetric:
    """WHW."""
    x, y, z = (w[0], w[3], w[4]), (w[3], w[1], w[5]), (w[4], w[5], w[2])
    hx, hy, hz = _times(h, x), _times(h, y), _times(h, z)
    return _dot(x, hx), _dot(y, hy), _dot(z, hz), _dot(x, hy), _dot(x, hz), _dot(y, hz)


@inner_kernel
def _inner_product(a: Symmetric, b: Symmetric) -> Any:
    return _dot(a[:3], b[:3]) + 2.0 * _dot(a[3:], b[3:])


@inner_kernel
def _times(h: Symmetric, v: tuple[Any, ...]) -> tuple[Any, ...]:
    return _dot((h[0], h[3], h[4]), v), _dot((h[3], h[1], h[5]), v), _dot((h[4], h[5], h[2]), v)


@inner_kernel
def _dot(a: tuple[Any, ...], b: tuple[Any, ...]) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]

"""The error of fits on the finest lattice, and its gradient with respect to the tensors.

With A s = y, and A u = ∂loss/∂s, the loss changes as −uᵀ (dA) s, so no step of the solver is
differentiated. A sharpened fit is a chain of such solves. These are the package's equations, for a
batch of boxes, but that a point beside a region may also join it across a gap.
"""

from itertools import product

import torch
from torch.nn.functional import avg_pool3d, max_pool3d, pad

from neurotpst.solve.differences.conjugate import WEIGHT_OF_A_GUESS
from neurotpst.solve.differences.stencil import COLUMNS, ENTRIES, ROWS
from training.steering.examples import LEAST_ERROR

_MARGIN = (1,) * 6
_ENTRIES = ENTRIES.tolist()
# Those of conjugate gradients for a fit. What follows from it may be rougher, and gets half.
N_STEPS = 64


def _taps(a: int, b: int) -> list[tuple[tuple[int, ...], float]]:
    """The offsets and factors of the second difference along axes `a` and `b`."""
    if a == b:
        terms = [(1, 0, 1.0), (0, 0, -2.0), (-1, 0, 1.0)]
    else:
        terms = [(i, j, i * j / 4) for i, j in product((1, -1), repeat=2)]
    return [(tuple(i * (n == a) + j * (n == b) for n in range(3)), f) for i, j, f in terms]


_TAPS = [_taps(a, b) for a, b in zip(ROWS, COLUMNS, strict=True)]


class _Equations:
    """(D + R) x = b, in boxes with a margin of one voxel around the (k, 6, x, y, z) `tensors`."""

    def __init__(self, tensors: torch.Tensor, inside: torch.Tensor, known: torch.Tensor) -> None:
        self._tensors = tensors
        self._inside = pad(inside, _MARGIN)
        self._known = pad(known, _MARGIN)
        near = max_pool3d(self._inside[:, None], 3, 1, 1)[:, 0]
        self._weights = (near * float(WEIGHT_OF_A_GUESS)).maximum(self._known)
        a, b, c, d, e, f = tensors.unbind(1)
        pure, mixed = [a * a, b * b, c * c], [a * b + d * d, a * c + e * e, b * c + f * f]
        diagonal = _spread([*pure, *(2 * each for each in mixed)], power=2)
        diagonal += self._weights + pad(8 * (d * d + e * e + f * f), _MARGIN)
        self._inverse = near / diagonal.clip(min=1e-9)

    def fit(self, values: torch.Tensor, n_steps: int) -> torch.Tensor:
        """That to `values`, which have a margin. The rim starts from the mean of those near it."""
        total, count = (avg_pool3d(v, 3, 1, 1) for v in (values * self._inside, self._inside))
        start = torch.where(self._inside > 0, values, total / (count + 1e-9))
        return start - self.solve(_roughness_times(self._tensors, start), n_steps)

    def solve(self, right: torch.Tensor, n_steps: int) -> torch.Tensor:
        """By conjugate gradients, from 0."""
        direction = self._inverse * right
        state = torch.zeros_like(right), right, direction, _dot(right, direction)
        for _ in range(n_steps):
            state = _step(self._tensors, self._weights, self._inverse, *state)
        return state[0]


def through_differences(
    tensors: torch.Tensor,
    volumes: tuple[torch.Tensor, ...],
    sharpening: torch.Tensor,
    n_steps: int = N_STEPS,
) -> tuple[torch.Tensor, torch.Tensor]:
    """A stand-in with the gradient of the sum of the boxes' losses, and those (k,) losses.

    The `volumes` are (k, x, y, z): where the region is, where values are known, the values, their
    truth, and the loss's weights. The first few boxes have a `sharpening` each. A loss is the log
    of the weighted mean squared error, so that every noise level counts alike.
    """
    inside, known, values, truth, weights = volumes
    tensors = tensors * inside[:, None]
    few, inner = slice(len(sharpening)), (..., *[slice(1, -1)] * 3)
    with torch.no_grad():
        fixed, share = tensors.detach(), sharpening[:, None, None, None]
        of_all, of_few = (_Equations(fixed[n], inside[n], known[n]) for n in (slice(None), few))
        first = of_all.fit(pad(values, _MARGIN), n_steps)
        second = of_few.fit(first[few], n_steps // 2)
        third = of_few.fit(second, n_steps // 2)
        fitted = first.clone()
        fitted[few] += share * (3 * second - 2 * third - first[few])
        shares, misses = weights / _dot(weights, inside), (fitted[inner] - truth) * inside
        errors = _dot(shares, misses * misses) + LEAST_ERROR
        slopes, is_data = pad(2 * shares * misses / errors, _MARGIN), pad(known[few], _MARGIN)
        of_third = of_few.solve(-2 * share * slopes[few], n_steps // 2)
        of_second = of_few.solve(3 * share * slopes[few] + of_third * is_data, n_steps // 2)
        slopes[few] = (1 - share) * slopes[few] + of_second * is_data
        of_first = of_all.solve(slopes, 2 * n_steps // 3)
    stand_in = _roughness(tensors, of_first, first)
    for adjoint, fit in ((of_second, second), (of_third, third)):
        stand_in = stand_in + _roughness(tensors[few], adjoint, fit)
    return -stand_in, errors.flatten().log()


@torch.compile(dynamic=False)
def _step(
    tensors: torch.Tensor, weights: torch.Tensor, inverse: torch.Tensor, *state: torch.Tensor
) -> tuple[torch.Tensor, ...]:
    x, residual, direction, rho = state
    image = weights * direction + _roughness_times(tensors, direction)
    length = rho / _dot(direction, image).clip(min=1e-30)
    residual = residual - length * image
    following = _dot(residual, inverse * residual)
    onward = inverse * residual + following / rho.clip(min=1e-30) * direction
    return x + length * direction, residual, onward, following


def _dot(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    return (first * second).sum((1, 2, 3), keepdim=True)


@torch.compile(dynamic=False)
def _roughness(tensors: torch.Tensor, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """Σ tr(H₁WH₂W) of two volumes."""
    pairs = zip(_hessian(first), _bending(tensors, second), strict=True)
    return sum((one * other).sum() for one, other in pairs)


def _roughness_times(tensors: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    """R u."""
    return _spread(list(torch.stack(_bending(tensors, u))))


def _bending(tensors: torch.Tensor, u: torch.Tensor) -> list[torch.Tensor]:
    """The six entries of WHW. Those off the diagonal count twice."""
    w, h = (
        [[entries[n] for n in row] for row in _ENTRIES]
        for entries in (tensors.unbind(1), _hessian(u))
    )
    half = [[_sum_of_products(row, column) for column in h] for row in w]
    whole = [_sum_of_products(half[a], w[b]) for a, b in zip(ROWS, COLUMNS, strict=True)]
    return [*whole[:3], *(2 * each for each in whole[3:])]


def _sum_of_products(a: list[torch.Tensor], b: list[torch.Tensor]) -> torch.Tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _hessian(u: torch.Tensor) -> list[torch.Tensor]:
    _, x, y, z = u.shape
    return [
        sum(
            factor * u[:, 1 + i : x - 1 + i, 1 + j : y - 1 + j, 1 + k : z - 1 + k]
            for (i, j, k), factor in taps
        )
        for taps in _TAPS
    ]


def _spread(entries: list[torch.Tensor], power: int = 1) -> torch.Tensor:
    """The transpose of `_hessian`, with its factors to this `power`."""
    return sum(
        factor**power * pad(entry, (1 + k, 1 - k, 1 + j, 1 - j, 1 + i, 1 - i))
        for entry, taps in zip(entries, _TAPS, strict=True)
        for (i, j, k), factor in taps
    )

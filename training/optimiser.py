"""Muon (Jordan et al., 2024) for wide kernels, and AdamW for the other weights.

PyTorch's own Muon takes only matrices.
"""

from collections.abc import Mapping

import torch

_RATE_OF_KERNELS, _RATE_OF_OTHERS, _DECAY = 6e-3, 2e-3, 0.03
_MOMENTUM, _SECOND_MOMENTUM = 0.93, 0.99
# The published polynomial, which five steps take most singular values to 0.7 to 1.2.
_POLYNOMIAL, _STEPS = (3.4445, -4.7750, 2.0315), 5
_LONGEST_GRADIENT = 2.0


class Optimiser:
    """It changes the `weights` in place."""

    def __init__(self, weights: Mapping[str, torch.Tensor]) -> None:
        self._weights = weights
        self.moments = {name: each.new_zeros(2, *each.shape) for name, each in weights.items()}

    @torch.no_grad()
    def step(self, gradients: tuple[torch.Tensor, ...], rate: float) -> None:
        """One update by the weights' `gradients`, at `rate` times the usual."""
        gradients = tuple(each.nan_to_num(0, 0, 0) for each in gradients)
        shrinking = (_LONGEST_GRADIENT / torch.nn.utils.get_total_norm(gradients)).clip(max=1)
        for (name, weight), gradient in zip(self._weights.items(), gradients, strict=True):
            gradient = gradient * shrinking
            mean, square = self.moments[name]
            mean.lerp_(gradient, 1 - _MOMENTUM)
            if _is_wide(name, weight):
                direction = _orthogonal(gradient.lerp(mean, _MOMENTUM).flatten(0, -2))
                change = direction.view_as(weight) * (max(direction.shape) ** 0.5 / 5)
                usual = _RATE_OF_KERNELS
            else:
                square.lerp_(gradient * gradient, 1 - _SECOND_MOMENTUM)
                change = mean / (square.sqrt() + 1e-9)
                usual = _RATE_OF_OTHERS
            weight.sub_(change.add(weight, alpha=_DECAY), alpha=rate * usual)


def _is_wide(name: str, weight: torch.Tensor) -> bool:
    """Whether it maps many hidden features to many."""
    return name.endswith(".kernel") and min(weight.shape[-2:]) >= 16 and "context" not in name


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """With all singular values near 1."""
    if len(matrix) > len(matrix.T):
        return _orthogonal(matrix.T).T.contiguous()
    a, b, c = _POLYNOMIAL
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x

"""Gradient descent that can be stopped and taken up again, and whose result validation picks."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from neurotpst.files.atomic import staged
from training.optimiser import Optimiser

Weights = Mapping[str, torch.Tensor]
Batch = Sequence[torch.Tensor]
# It gives what is to be differentiated, and the loss. The first may be a stand-in.
Loss = Callable[[Weights, Batch], tuple[torch.Tensor, torch.Tensor]]

# The rate rises over the first steps, and falls to 0 over the last share of them.
_RISING, _FALLING = 100, 0.8
_N_CHECKPOINTS = 8


def rectified(features: torch.Tensor) -> torch.Tensor:
    """`relu`. Compiled, that would store its signs, which is slow."""
    return (features + features.abs()) / 2


@dataclass(frozen=True)
class Stage:
    """`n_steps` on a `loss`, at `rate` times the usual.

    `batches` gives those of a range of steps. At each checkpoint the weights are judged on the
    `validation` batches, and the best so far are kept.
    """

    loss: Loss
    batches: Callable[[range], Iterable[Batch]]
    validation: Sequence[Batch]
    n_steps: int
    checkpoint: Path
    rate: float = 1.0

    def run(self, start: Weights) -> dict[str, torch.Tensor]:
        """The best weights, from those at the `start` or from the checkpoint if there is one."""
        state = {"weights": start, "best": start, "least": torch.inf, "steps": 0, "moments": {}}
        if self.checkpoint.exists():
            state = torch.load(self.checkpoint)
        weights = {name: each.clone().requires_grad_() for name, each in state["weights"].items()}
        optimiser = Optimiser(weights)
        for name, moments in state["moments"].items():
            optimiser.moments[name].copy_(moments)

        steps, losses, began = range(state["steps"], self.n_steps), [], time.monotonic()
        for step, batch in zip(steps, self.batches(steps), strict=True):
            share = min((step + 1) / _RISING, 1, (1 - step / self.n_steps) / _FALLING)
            total, loss = self.loss(weights, batch)
            optimiser.step(torch.autograd.grad(total, list(weights.values())), self.rate * share)
            losses.append(loss.detach())
            if (self.n_steps - step - 1) % -(-self.n_steps // _N_CHECKPOINTS) == 0:
                judged = self._validated(weights)
                state["weights"] = {k: v.detach().clone() for k, v in weights.items()}
                if judged < state["least"]:
                    state |= {"best": state["weights"], "least": judged}
                self._save(state | {"steps": step + 1, "moments": optimiser.moments})
                print(
                    f"{self.checkpoint.stem}, step {step + 1}, {time.monotonic() - began:.0f} s:",
                    f"training {torch.stack(losses).nanmean():.4f}, validation {judged:.4f}",
                    flush=True,
                )
                losses = []
        return dict(state["best"])

    def _validated(self, weights: Weights) -> float:
        losses = [self.loss(weights, batch)[1].detach() for batch in self.validation]
        return float(torch.stack(losses).nanmean())

    def _save(self, state: dict) -> None:
        with staged([self.checkpoint]) as temporary:
            torch.save(state, temporary[self.checkpoint])

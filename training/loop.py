"""Gradient descent that can be stopped and taken up again, and whose result validation picks."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from neurotpst.runtime.atomic import staged
from training.optimiser import Optimiser

Weights = Mapping[str, torch.Tensor]
Batch = Sequence[torch.Tensor]
# It gives what is to be differentiated, and the loss. The first may be a stand-in.
Loss = Callable[[Weights, Batch], tuple[torch.Tensor, torch.Tensor]]

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
# The rate rises over the first steps, and falls to 0 over the last share of them.
_RISING, _FALLING = 100, 0.8
_N_CHECKPOINTS = 8
_STEPS_BEFORE_RECORDING = 3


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
    device: torch.device = DEVICE

    def run(self, start: Weights) -> dict[str, torch.Tensor]:
        """The best weights, from those at the `start` or from the checkpoint if there is one."""
        state = {"weights": start, "best": start, "least": torch.inf, "steps": 0, "moments": {}}
        if self.checkpoint.exists():
            state = torch.load(self.checkpoint, "cpu")
        weights = {
            name: each.to(self.device, copy=True).requires_grad_()
            for name, each in state["weights"].items()
        }
        optimiser = Optimiser(weights)
        for name, moments in state["moments"].items():
            optimiser.moments[name].copy_(moments)

        def descend(rate: torch.Tensor, *batch: torch.Tensor) -> torch.Tensor:
            total, losses = self.loss(weights, batch)
            optimiser.step(torch.autograd.grad(total, list(weights.values())), rate)
            return losses.detach()

        step_on = _Replayed(descend) if self.device.type == "cuda" else descend
        steps, losses, began = range(state["steps"], self.n_steps), [], time.monotonic()
        for step, batch in zip(steps, self.batches(steps), strict=True):
            share = min((step + 1) / _RISING, 1, (1 - step / self.n_steps) / _FALLING)
            losses.append(step_on(torch.tensor(self.rate * share), *batch))
            if (self.n_steps - step - 1) % -(-self.n_steps // _N_CHECKPOINTS) == 0:
                judged = self._validated(weights)
                state["weights"] = {k: v.detach().cpu().clone() for k, v in weights.items()}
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
        on_device = ([each.to(self.device) for each in batch] for batch in self.validation)
        losses = [self.loss(weights, batch)[1].detach() for batch in on_device]
        return float(torch.stack(losses).nanmean())

    def _save(self, state: dict) -> None:
        with staged([self.checkpoint]) as temporary:
            torch.save(state, temporary[self.checkpoint])


class _Replayed:
    """A `function` of tensors, recorded once as a CUDA graph.

    A step is thousands of tiny kernels, which take longer to launch one by one than to run.
    """

    def __init__(self, function: Callable[..., torch.Tensor]) -> None:
        self._function = function
        self._stream = torch.cuda.Stream()
        self._graph = torch.cuda.CUDAGraph()
        self._n_calls = 0

    def __call__(self, *given: torch.Tensor) -> torch.Tensor:
        self._n_calls += 1
        if self._n_calls <= _STEPS_BEFORE_RECORDING:
            self._inputs = [each.to("cuda", copy=True) for each in given]
            torch.cuda.synchronize()
            with torch.cuda.stream(self._stream):
                output = self._function(*self._inputs)
            torch.cuda.synchronize()
            return output
        if self._n_calls == _STEPS_BEFORE_RECORDING + 1:
            with torch.cuda.graph(self._graph, stream=self._stream):
                self._output = self._function(*self._inputs)
        for held, each in zip(self._inputs, given, strict=True):
            held.copy_(each, non_blocking=True)
        self._graph.replay()
        return self._output.clone()

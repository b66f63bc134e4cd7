"""The training loop and its checkpoints, for the denoising networks and the noise estimate alike."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from inverse._shared.safe_output import atomic_file

from .soap import Soap

_WARM_UP_STEPS = 100
_SAVE_EVERY = 1000  # steps
_DECAY_SHARE = 0.8  # the share of the steps over which the learning rate falls to 0


class Training(Protocol):
    """A network together with its examples and its loss."""

    settings: str  # everything that the run depends on; a checkpoint with other settings is refused
    steps: int
    rate: float  # the peak learning rate
    parameters: dict[str, torch.nn.Parameter]

    def uses_soap(self, name: str) -> bool:
        """Whether this parameter is a matrix for SOAP. Adam takes the others."""

    def back_propagate(self, step: int) -> float:
        """Return the loss on this step's batch, and add its gradient to the parameters'."""

    def arrays(self) -> dict[str, Any]:
        """Return the weights as the package loads them."""


def export(training: Training, path: Path) -> None:
    with atomic_file(path) as partial:
        np.savez(partial, **training.arrays())


@contextmanager
def _flushing_denormals() -> Iterator[None]:
    """Denormal numbers are slow. This is undone afterwards, as it changes all arithmetic in the thread."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


# The matrices are too small to share among threads, and one thread makes the result repeatable.
@threadpool_limits.wrap(limits=1)
@_flushing_denormals()
def train(training: Training, checkpoint: Path, output: Path) -> None:
    """Train a network, resuming from `checkpoint` if it exists, and export it to `output`."""
    torch.set_num_threads(1)
    parameters = torch.nn.ParameterList(training.parameters.values())
    soap = Soap(p for name, p in training.parameters.items() if training.uses_soap(name))
    others = [p for name, p in training.parameters.items() if not training.uses_soap(name)]
    adam = torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)
    parts: dict[str, Any] = {"parameters": parameters, "soap": soap, "adam": adam}
    done, seconds = 0, 0.0
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        if saved["settings"] != training.settings:
            raise SystemExit(f"{checkpoint}: is from a run with other settings; move it away")
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        done, seconds = saved["done"], saved["seconds"]

    start, steps, losses = time.process_time() - seconds, training.steps, []
    for step in range(done + 1, steps + 1):
        rate = training.rate * min(step / _WARM_UP_STEPS, 1, (1 - (step - 1) / steps) / _DECAY_SHARE)
        parameters.zero_grad()
        losses.append(training.back_propagate(step))
        if torch.nn.utils.clip_grad_norm_(training.parameters.values(), 1.0, foreach=True).isfinite():
            for optimiser in soap, adam:
                for group in optimiser.param_groups:
                    group["lr"] = rate
                optimiser.step()
        if step % _SAVE_EVERY == 0 or step == steps:
            seconds = time.process_time() - start
            state = {name: part.state_dict() for name, part in parts.items()}
            with atomic_file(checkpoint) as partial:
                torch.save(
                    {"settings": training.settings, "done": step, "seconds": seconds, **state}, partial
                )
            export(training, checkpoint.with_suffix(".npz"))
            print(
                f"{output.stem}: step {step} of {steps}, {seconds:.0f} s, loss {np.mean(losses):.4f}",
                flush=True,
            )
            losses.clear()
    export(training, output)

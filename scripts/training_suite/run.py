"""One training run."""

import math

import torch
from common.reporting import busy_clock


def trained(benchmark, build, lr, seed, steps=None):
    """Return the model, and the seconds of its steps."""
    torch.manual_seed(seed)
    model, generator = benchmark.model().to(benchmark.device), torch.Generator().manual_seed(seed)
    steps, clock = steps or benchmark.steps, busy_clock(benchmark.device)
    optimizer, step = build(model, lr)
    peak, seconds = optimizer.param_groups[0]["lr"], 0.0
    for index in range(steps):
        batch = benchmark.batch(generator)
        for group in optimizer.param_groups if benchmark.cosine else ():
            group["lr"] = peak * (1 + math.cos(math.pi * index / steps)) / 2
        start = clock()
        try:
            step(lambda batch=batch: benchmark.losses(model, batch))
        except (FloatingPointError, ValueError) as error:
            if all(loss.isfinite() for loss in benchmark.losses(model, batch).values()):
                raise error
            break  # the run has diverged, which its errors will show
        seconds += clock() - start
    return model.eval(), seconds


def train(benchmark, build, lr, seed, steps=None):
    """Return the validation errors, the test errors and the seconds."""
    model, seconds = trained(benchmark, build, lr, seed, steps)
    errors = {split: benchmark.errors(model, split) for split in ("validation", "test")}
    return {"seconds": seconds} | {
        split: [error if math.isfinite(error) else math.inf for error in found]
        for split, found in errors.items()
    }

"""Who is calling: the optimizers and trainers that drive this code."""

import inspect
import sys

from torch.optim import Optimizer

USE_BALANCER = (
    "return loss = torchmoo.Balancer(params)(losses), an ordinary scalar, and train it with any "
    "torch optimizer"
)


def check_host(name: str, closure: object) -> None:
    # Lightning wraps its closure in a partial.
    for part in (closure, *getattr(closure, "args", ())):
        if type(part).__module__.endswith("loops.optimization.automatic"):
            raise TypeError(
                f"{name} differentiates the losses itself, which Lightning's automatic "
                f"optimization does not let it do. From training_step, {USE_BALANCER}. Or set "
                "automatic_optimization = False and call optimizer.step(closure)."
            )
    if (batches := _batches_per_accelerated_step()) > 1:
        raise RuntimeError(
            f"accelerate steps {name} on one batch in {batches} and expects the others in .grad, "
            "which it does not read, so they would be lost. Set gradient_accumulation_steps=1 and "
            f"yield the microbatches' losses from the closure, or {USE_BALANCER}."
        )


def stepping_optimizer() -> Optimizer | None:
    """Return the optimizer whose ``step`` has called the running closure, if any has."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "step" and frame.f_code.co_varnames[:1] == ("self",):
            caller = frame.f_locals["self"]
            if isinstance(caller, Optimizer) and "param_groups" in vars(caller):
                return caller
        frame = frame.f_back
    return None


def _batches_per_accelerated_step() -> int:
    frame = inspect.currentframe() if "accelerate" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") == "accelerate.optimizer" and "self" in frame.f_locals:
            return frame.f_locals["self"].gradient_state.num_steps
        frame = frame.f_back
    return 1

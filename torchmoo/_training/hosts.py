"""Who is calling: the optimizers and trainers that drive this code."""

import sys
from collections.abc import Iterator
from types import FrameType

from torch.optim import Optimizer

USE_BALANCER = (
    "return loss = torchmoo.Balancer(params)(losses), an ordinary scalar, and train it with "
    "torchmoo.SOAP or any torch optimizer"
)
_CHECKPOINTER = "torch.distributed.checkpoint.state_dict"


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


def check_checkpointer(name: str) -> None:
    if any(frame.f_globals.get("__name__") == _CHECKPOINTER for frame in _callers()):
        raise TypeError(
            f"torch.distributed.checkpoint expects state by parameter, which {name} does not "
            f"have. Use torch.save(optimizer.state_dict(), path), or {USE_BALANCER}."
        )


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame := frame and frame.f_back:
        yield frame


def stepping_optimizer() -> Optimizer | None:
    """Return the optimizer whose ``step`` has called the running closure, if any has."""
    for frame in _callers():
        if frame.f_code.co_name == "step" and frame.f_code.co_varnames[:1] == ("self",):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Optimizer) and "param_groups" in vars(caller):
                return caller
    return None


def _batches_per_accelerated_step() -> int:
    for frame in _callers() if "accelerate" in sys.modules else ():
        if frame.f_globals.get("__name__") == "accelerate.optimizer" and "self" in frame.f_locals:
            return frame.f_locals["self"].gradient_state.num_steps
    return 1

"""Ctrl-C at awkward moments."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *press: pressed.append(press))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


def restore_grad_mode(error: BaseException, enabled: bool) -> None:
    """Ctrl-C can strike just as a no_grad or inference_mode block ends, and leave it open."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        # An open inference_mode ends, and sets the grad mode, only when its frame lets go of it.
        if frame.f_globals.get("__name__") == torch.inference_mode.__module__:
            frame.clear()
    torch.set_grad_enabled(enabled)

"""A count for each start, added up when it is read and not at each of its many increments."""

from copy import copy

import torch
from torch import Tensor

_MOST_WAITING_ROWS = 2**16
_MOST_WAITING = 256


class Tally:
    def __init__(self, size: int, device: torch.device) -> None:
        self._size, self._device = size, device
        self._total: Tensor | None = None
        self._waiting: list[tuple[Tensor, int, Tensor | None]] = []
        self._waiting_rows = 0

    def add(self, starts: Tensor, amount: int = 1, times: Tensor | None = None) -> None:
        """Add an amount for each of these starts, or as many times that as ``times`` has for it."""
        self._waiting.append((starts, amount, times))
        self._waiting_rows += starts.shape[0]
        if self._waiting_rows > _MOST_WAITING_ROWS or len(self._waiting) > _MOST_WAITING:
            self.total()

    def copy(self) -> "Tally":
        twin = copy(self)
        twin._waiting = list(self._waiting)
        return twin

    def total(self) -> Tensor:
        total = self._total
        if total is None:
            total = torch.zeros(self._size, dtype=torch.int64, device=self._device)
        for amount, even in {(amount, times is None) for _, amount, times in self._waiting}:
            alike = [(s, t) for s, a, t in self._waiting if a == amount and (t is None) == even]
            starts = torch.cat([starts for starts, _ in alike])
            times = [times for _, times in alike if times is not None]
            counts = torch.cat(times).long() if times else torch.ones_like(starts)
            total = total.index_add(0, starts, counts, alpha=amount)
        self._total, self._waiting, self._waiting_rows = total, [], 0
        return total

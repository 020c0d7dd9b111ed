"""A gradient of any size as a short vector that keeps lengths and angles.

This is the count sketch of Charikar, Chen and Farach-Colton (2002): each entry gets a fixed random
sign and is added to one of the buckets. Being linear, it can be summed over microbatches and ranks.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._precision import as_real, working_dtype
from ..gradients.parameters import real_size

# Cosines come out within about 1 / √BUCKETS, and exact for no more weights than buckets.
BUCKETS = 4096
# A prime, so that a column of a weight, whatever its width, does not fall on a few places.
_FOLD = 32_749
_LONGEST_LAP = 32 * _FOLD


class Sketcher:
    """Winds the parameters' entries round a buffer, with the signs moved on by one each lap.

    The buffer is then folded, and each stretch of the fold is shuffled among the buckets.
    """

    def __init__(self, parameters: Sequence[Tensor], device: torch.device) -> None:
        self._offsets = list(accumulate(map(real_size, parameters), initial=0))
        total = self._offsets[-1]
        self._fold = fold = min(max(total, 1), _FOLD)
        self._lap = min(-(-total // fold) * fold, _LONGEST_LAP)
        dtypes = (working_dtype(parameter.dtype.to_real()) for parameter in parameters)
        dtype = max(dtypes, key=lambda kind: kind.itemsize)
        generator = torch.Generator("cpu").manual_seed(0)
        bits = torch.randint(
            2, (self._lap + total // self._lap,), generator=generator, device="cpu"
        )
        self._signs = (2 * bits - 1).to(device, dtype)
        shuffles = torch.rand(-(-fold // BUCKETS), BUCKETS, generator=generator, device="cpu")
        order = shuffles.argsort() + BUCKETS * torch.arange(len(shuffles), device="cpu")[:, None]
        order[0] = torch.arange(BUCKETS, device="cpu")
        self._order = order.to(device)

    def __call__(self, gradients: Iterable[tuple[int, Tensor]]) -> Tensor:
        """Sketch the gradients of the parameters at these positions."""
        buffer = self._signs.new_zeros(self._lap)
        for position, gradient in gradients:
            add = self._add_sparse if gradient.is_sparse else self._add_dense
            add(buffer, gradient.detach().to(buffer.device), self._offsets[position])
        folded = pad(buffer.view(-1, self._fold).sum(0), (0, self._order.numel() - self._fold))
        return folded.take(self._order).sum(0)

    def _add_dense(self, buffer: Tensor, gradient: Tensor, offset: int) -> None:
        entries, done = as_real(gradient.to_dense().resolve_conj()).reshape(-1), 0
        while done < entries.numel():
            lap, start = divmod(offset + done, self._lap)
            count = min(entries.numel() - done, self._lap - start)
            signs = self._signs.narrow(0, start + lap, count)
            buffer.narrow(0, start, count).addcmul_(entries.narrow(0, done, count), signs)
            done += count

    def _add_sparse(self, buffer: Tensor, gradient: Tensor, offset: int) -> None:
        gradient = gradient.coalesce()
        values = as_real(gradient.values())
        rows = torch.zeros_like(gradient.indices()[0])
        for index, size in zip(gradient.indices(), gradient.shape, strict=False):
            rows = rows * size + index
        width = values.shape[1:].numel()
        places = (
            offset + rows[:, None] * width + torch.arange(width, device=rows.device)
        ).flatten()
        starts = places % self._lap
        buffer.index_add_(0, starts, values.flatten() * self._signs[starts + places // self._lap])

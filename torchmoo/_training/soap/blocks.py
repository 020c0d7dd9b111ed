"""Block-diagonal matrices, stored with their blocks one under another.

A matrix of size n with blocks of size b has the shape ``(..., n, b)``. If b does not divide n, the
last block is smaller, and lies at the left of its rows.
"""

from collections.abc import Iterator

import torch
from torch import Tensor


def identity(stack: torch.Size, size: int, block: int, like: Tensor) -> Tensor:
    one = torch.eye(block, dtype=like.dtype, device=like.device)
    return one.repeat(*stack, -(-size // block), 1)[..., :size, :].contiguous()


def _runs(size: int, block: int) -> Iterator[tuple[int, int, int]]:
    """Yield the start, the number and the size of the blocks in each run of equal ones."""
    count, rest = divmod(size, block)
    yield 0, count, block
    if rest:
        yield count * block, 1, rest


def _cut(matrix: Tensor, start: int, count: int, size: int) -> Tensor:
    return matrix.narrow(-2, start, count * size).unflatten(-2, (count, size))


def batches(matrix: Tensor) -> list[Tensor]:
    """Return views of the blocks, as batches of square matrices."""
    if matrix.shape[-2] == matrix.shape[-1]:
        return [matrix]
    return [_cut(matrix, *run)[..., : run[2]] for run in _runs(*matrix.shape[-2:])]


def times(blocks: list[Tensor], other: Tensor) -> Tensor:
    """Multiply the matrix of these batches of blocks by another."""
    if blocks[0].dim() == other.dim():
        return blocks[0] @ other
    runs = zip(blocks, _runs(other.shape[-2], blocks[0].shape[-1]), strict=True)
    parts = [(batch @ _cut(other, *run)).flatten(-3, -2) for batch, run in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -2)


def times_on_right(other: Tensor, blocks: list[Tensor]) -> Tensor:
    if blocks[0].dim() == other.dim():
        return other @ blocks[0]
    runs = zip(blocks, _runs(other.shape[-1], blocks[0].shape[-1]), strict=True)
    parts = [(_cut(other.mT, *run).mT @ batch).transpose(-3, -2).flatten(-2) for batch, run in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def add_gram(matrix: Tensor, rows: Tensor, decay: float) -> None:
    """Decay the matrix, and add the diagonal blocks of ``rows @ rows.mT``."""
    if matrix.dim() == 2 and matrix.shape[0] == matrix.shape[1]:
        matrix.addmm_(rows, rows.T, beta=decay)
        return
    for batch, run in zip(batches(matrix), _runs(*matrix.shape[-2:]), strict=True):
        part = rows if batch.dim() == rows.dim() else _cut(rows, *run)
        batch.mul_(decay).add_(part @ part.mT)

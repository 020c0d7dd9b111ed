"""Finite differences that stay within a box."""

from collections.abc import Callable

import numpy as np

from .._constraints.sets import Box

Evaluate = Callable[[np.ndarray], np.ndarray]

# The most numbers that the shifted points of one call may hold.
_MOST_ENTRIES = 2**24


def corners(box: Box | None, n: int) -> tuple[np.ndarray, np.ndarray]:
    if box is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    return box.lower.expand(n).numpy(), box.upper.expand(n).numpy()


def sizes(x: np.ndarray, box: Box | None) -> np.ndarray:
    """Return the length on which each variable is measured."""
    lower, upper = corners(box, x.shape[-1])
    return np.maximum(np.abs(x), np.minimum(upper - lower, 1) / 10)


def differentiate(
    evaluate: Evaluate, x: np.ndarray, box: Box | None, eps: float, second_order: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values ``(B, m)`` and Jacobians ``(B, m, n)``, from as few calls as fit."""
    count, n = x.shape
    if count > 1 and 2 * count * n * n > _MOST_ENTRIES:
        first, second = (
            differentiate(evaluate, half, box, eps, second_order) for half in np.array_split(x, 2)
        )
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])
    lower, upper = corners(box, n)
    free = np.flatnonzero(upper > lower)
    step = np.minimum(eps ** (1 / (2 + second_order)) * sizes(x, box), (upper - lower) / 4)
    step = np.where(x + step > upper, -step, step)
    targets = [x + step]
    if second_order:
        opposite = x - step
        targets.append(np.where((opposite < lower) | (opposite > upper), x + 2 * step, opposite))
    moved = np.stack(targets, 1).clip(lower, upper)[..., free]
    points = np.tile(x[:, None, None], (1, len(targets), len(free), 1))
    points[:, :, np.arange(len(free)), free] = moved
    values = evaluate(np.concatenate([x, points.reshape(-1, n)]))
    f, shifted = values[:count], values[count:].reshape(*moved.shape, values.shape[1])
    offsets = (moved - x[:, None, free])[..., None]
    with np.errstate(all="ignore"):
        slopes = (shifted - f[:, None, None]) / offsets
        slope = slopes[:, 0]
        if second_order:
            (a, b), other = offsets.swapaxes(0, 1), slopes[:, 1]
            # At the edge of a domain one side may be all there is.
            single = np.where(np.isfinite(slope), slope, other)
            slope = (b * slope - a * other) / (b - a)
            slope = np.where(np.isfinite(slope), slope, single)
    jacobian = np.zeros((count, f.shape[1], n))
    jacobian[..., free] = slope.swapaxes(1, 2)
    return f, jacobian


def wrong_gradients(
    evaluate: Evaluate,
    derive: Evaluate,
    x: np.ndarray,
    box: Box | None,
    eps: float,
    project: Evaluate | None = None,
) -> np.ndarray:
    """Mark the outputs whose slopes along random lines are clearly not those that ``derive`` gives.

    At a kink, or under noise, the slopes over different steps disagree too, and prove nothing.
    """
    lower, upper = corners(box, x.shape[1])
    random = np.random.default_rng(0)
    line = np.minimum(eps**0.4 * sizes(x, box), (upper - lower) / 20) * random.uniform(
        -1, 1, x.shape
    )
    line = np.where((x + 8 * line < lower) | (x + 8 * line > upper), -line, line)
    line = np.where((x + 8 * line < lower) | (x + 8 * line > upper), 0, line)
    if project is not None:
        line = (project(x + 8 * line) - x) / 8  # a chord of a convex set stays inside it
    lengths = np.array([1, 2, 3, 5, 8])[:, None, None]
    values = evaluate((x + lengths * line).reshape(-1, x.shape[1])).reshape(5, len(x), -1)
    jacobian = derive(x + 1.5 * line)  # Not at x itself, which may well be on a kink.
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(lengths, axis=0)
        terms = jacobian * line[:, None]
        doubt = 30 * np.ptp(slopes, axis=0) + 30 * eps * np.abs(values[0])
        wrong = np.abs(slopes[0] - terms.sum(-1)) > doubt + 1e-3 * np.abs(terms).sum(-1)
    return np.asarray(wrong.any(0))

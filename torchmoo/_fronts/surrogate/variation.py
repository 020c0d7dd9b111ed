"""Offspring in the unit cube, by crossover, difference vectors and mutation."""

import numpy as np

from ..space import Space


def offspring(
    parents: np.ndarray, count: int, space: Space, random: np.random.Generator
) -> np.ndarray:
    """Breed from parents that are sorted from best to worst. The results may leave the cube."""
    size, n = parents.shape
    base, mate, third = (size * random.random((3, count)) ** 1.5).astype(int)
    # Half of the mates are the nearest of a few, so that children also land between neighbors.
    rivals = random.integers(size, size=(count, 6))
    distances = np.abs(parents[rivals] - parents[base, None]).sum(-1)
    nearest = rivals[np.arange(count), np.where(distances > 0, distances, np.inf).argmin(1)]
    mate = np.where(random.random(count) < 0.5, nearest, mate)
    x, kind = parents[base], random.random((count, 1))

    swapped = random.random((count, n)) < random.random((count, 1))
    children = np.where((kind < 0.3) & swapped, parents[mate], x)
    origin = np.where(random.random((count, 1)) < 0.5, x, parents[third])
    shift = random.uniform(-0.4, 1, (count, 1)) * (parents[mate] - origin)
    children += shift * ((kind >= 0.3) & (kind < 0.55) & ~space.categorical)

    # The rest, and half of the crossed ones, change one variable or any number of them.
    mutated = random.random((count, n)) < n ** random.uniform(-2.5, 0, (count, 1))
    mutated[np.arange(count), random.integers(n, size=count)] = True
    mutated &= (kind >= 0.55) | (kind < 0.15)
    steps = 10 ** random.uniform(-2.5, -0.3, (count, 1)) * random.standard_normal((count, n))
    steps = np.sign(steps) * np.maximum(np.abs(steps), 1 / space.levels)
    anywhere = (random.random((count, n)) < 0.25) | space.categorical
    changed = np.where(anywhere, random.uniform(-0.1, 1.1, (count, n)), children + steps)
    return np.where(mutated, changed, children)


def latin_hypercube(count: int, n: int, random: np.random.Generator) -> np.ndarray:
    return (random.random((count, n)).argsort(0) + random.random((count, n))) / count

"""The arguments of ``Balancer`` and ``BalancedDescent`` that can be changed during a run."""

from collections.abc import Iterable, MutableMapping
from functools import partial
from typing import Any

from .roles import Levels, LiveNumbers, Priorities
from .weights import TaskWeights


class Adjustable:
    _weights: TaskWeights

    def _live(self, argument: str) -> LiveNumbers:
        weights = self._weights
        return LiveNumbers(lambda: vars(weights.roles)[argument], partial(weights.assign, argument))

    @property
    def priorities(self) -> MutableMapping[Any, float]:
        """The priorities by task. Assign to it, or to an entry, between steps and on every rank."""
        return self._live("priorities")

    @priorities.setter
    def priorities(self, priorities: Priorities | None) -> None:
        self._weights.assign("priorities", priorities)

    @property
    def at_most(self) -> MutableMapping[Any, float]:
        """The levels by loss. Assign to it, or to an entry, between steps and on every rank."""
        return self._live("at_most")

    @at_most.setter
    def at_most(self, at_most: Levels | None) -> None:
        self._weights.assign("at_most", at_most)

    @property
    def unbalanced(self) -> frozenset[str]:
        """The penalties. Assign to it between steps and on every rank."""
        return frozenset(self._weights.roles.unbalanced)

    @unbalanced.setter
    def unbalanced(self, unbalanced: Iterable[str | int]) -> None:
        self._weights.assign("unbalanced", unbalanced)

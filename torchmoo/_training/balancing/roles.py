"""What the user says that each loss is for."""

from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from torch import Tensor

from ..._checks import check_number
from .tasks import Key, label_of

Priorities = Mapping[Any, float] | Sequence[float]
Levels = Mapping[Any, float]


@dataclass(frozen=True)
class Roles:
    """Each field is an argument of ``Balancer``, with its losses under their labels."""

    priorities: dict[str, float]
    at_most: dict[str, float]
    unbalanced: set[str]
    balanced: set[str]

    @classmethod
    def checked(cls, priorities: Any, at_most: Any, unbalanced: Any, balanced: Any) -> "Roles":
        roles = cls(
            _priorities(priorities),
            _levels(at_most),
            _labels("unbalanced", unbalanced),
            _labels("balanced", balanced),
        )
        for (first, these), (second, those) in combinations(vars(roles).items(), 2):
            if (first, second) != ("priorities", "balanced") and (both := set(these) & set(those)):
                raise ValueError(
                    f"{sorted(both)} cannot be {second} and in {first} as well. A loss is either "
                    "a task, a penalty or kept under a level, so name it in one of the two."
                )
        return roles

    def is_task(self, key: Key) -> bool:
        return label_of(key) not in self.unbalanced and label_of(key) not in self.at_most

    def is_declared_task(self, key: Key) -> bool:
        return label_of(key) in self.balanced or label_of(key) in self.priorities

    def factors(self, keys: Iterable[Key]) -> list[float]:
        """None is above one, or the first step would be larger than the plain sum's."""
        top = max([1.0, *self.priorities.values()])
        given = self.priorities | dict.fromkeys(self.unbalanced, top)
        return [given.get(label_of(key), 1.0) / top for key in keys]


class LiveNumbers(MutableMapping[Any, float]):
    """A dict of numbers by task, whose changes go through the setter that it came from."""

    def __init__(
        self, get: Callable[[], dict[str, float]], assign: Callable[[dict[str, float]], None]
    ) -> None:
        self._get, self._assign = get, assign

    def __getitem__(self, key: Any) -> float:
        return self._get()[label_of(key)]

    def __setitem__(self, key: Any, value: float) -> None:
        self._assign(self._get() | {label_of(key): value})

    def __delitem__(self, key: Any) -> None:
        kept = dict(self._get())
        del kept[label_of(key)]
        self._assign(kept)

    def __or__(self, other: Mapping[Any, float]) -> dict[str, float]:
        return self._get() | {label_of(key): value for key, value in other.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._get())

    def __len__(self) -> int:
        return len(self._get())

    def __repr__(self) -> str:
        return repr(self._get())


def _priorities(priorities: Priorities | None) -> dict[str, float]:
    if priorities is None:
        return {}
    given = priorities.tolist() if hasattr(priorities, "tolist") else priorities
    if isinstance(given, str) or not isinstance(given, Mapping | Sequence):
        raise TypeError(
            "priorities must be a dict by task name, such as {'main': 10}, or a list with a "
            f"number per task, but got {priorities!r}."
        )
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
    return {label_of(k): check_number(f"priorities[{k!r}]", value, above=0) for k, value in pairs}


def _levels(at_most: Levels | None) -> dict[str, float]:
    if not isinstance(at_most, Mapping | None):
        raise TypeError(
            "at_most must be a dict of levels by name or position, such as {'kl': 0.25}, but got "
            f"{at_most!r}."
        )
    return {label_of(k): check_number(f"at_most[{k!r}]", v) for k, v in (at_most or {}).items()}


def _labels(argument: str, given: Iterable[Key] | Key) -> set[str]:
    keys = [given] if isinstance(given, str | int) else given
    if not isinstance(keys, Iterable) or isinstance(keys, Tensor):
        raise TypeError(f"{argument} must list names or positions of losses, not {given!r}.")
    return set(map(label_of, keys))

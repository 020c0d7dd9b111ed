"""Warnings about what the weights assume, and about levels that are not met."""

import inspect
import warnings
from collections.abc import Collection, Mapping

from ..._checks import suggestion
from .roles import Roles
from .tasks import Key, label_of
from .written import Written

_PATIENCE = 100  # steps
_MANY_TASKS = 100
_SMALL_FACTOR, _SURELY_UNDONE, _FAR = 0.11, 20.0, 10.0
# A level is out of reach if this many steps take less than a tenth off a violation above _MET.
_LEVEL_PATIENCE, _CLOSING_IN, _MET = 300, 0.9, 0.05


def _depth_of_user() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("torchmoo.", "torch.")):
        frame, depth = frame.f_back, depth + 1
    return depth


def _is_undone(factor: float, beside_other: float, weight_over_other: float) -> bool:
    """Tell whether a small factor has been undone at least halfway, on a logarithmic scale."""
    small = max(factor, beside_other) <= _SMALL_FACTOR
    return small and weight_over_other >= min(beside_other**-0.5, _SURELY_UNDONE)


def _remedies(key: Key) -> str:
    return (
        f"If it is a penalty, pass unbalanced=[{key!r}] to add it as it is, or at_most="
        f"{{{key!r}: level}} to keep it under a level. If it is a task, pass balanced=[{key!r}]."
    )


class Notices:
    """Gives each warning once."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self._positions: int | None = None
        self._violations: dict[str, tuple[int, float, float]] = {}

    def _warn(self, kind: str, message: str, category: type[Warning] = RuntimeWarning) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warnings.warn(message, category, stacklevel=_depth_of_user())

    def check_positions(self, count: int) -> None:
        """Losses without names are told apart by position alone."""
        advice = "If these are the losses of samples, pass their mean as one task."
        if self._positions is None and count > _MANY_TASKS:
            self._warn("positions", f"Each of the {count} losses is taken as a task. {advice}")
        if self._positions not in (None, count):
            self._warn(
                "positions",
                f"There were {self._positions} losses and now there are {count}. Each position is "
                f"taken as the same task as before: give None for a missing one, or use a dict. "
                f"{advice}",
            )
        self._positions = count

    def check_names(self, roles: Roles, keys: Collection[Key], steps: int) -> None:
        """A name may be a task's that comes late, so only a likely typing error is told at once."""
        seen = set(map(label_of, keys))
        for argument, given in vars(roles).items():
            for label in sorted(set(given) - seen):
                hint = suggestion(label, seen - set(given))
                if hint or steps >= _PATIENCE:
                    message = f"{argument} names {label!r}, but the losses so far are {list(keys)}."
                    self._warn(f"{argument} {label}", message + hint)

    def check_written(
        self, forms: Mapping[Key, Written], weights: Mapping[Key, float], roles: Roles, steps: int
    ) -> None:
        """Tell of small and large factors that the weights undo, and of limits."""
        tasks = [key for key in weights if key in forms]
        for key in (key for key in tasks if not roles.is_declared_task(key)):
            factor, hinge = forms[key]
            if hinge and steps >= _PATIENCE:
                self._warn(
                    f"term {key}",
                    f"The loss {key!r} is cut off like a limit, and is still above zero after "
                    f"{steps} steps: as a task it is traded against the others. To enforce a "
                    f"limit, give the loss itself and at_most={{{key!r}: level}}. If it is a task, "
                    f"pass balanced=[{key!r}].",
                    UserWarning,
                )
            for other in tasks if factor != 1 else ():
                written, given = factor / forms[other].factor, weights[key] / weights[other]
                numbers = factor, written, given
                if _is_undone(*numbers) or _is_undone(*(1 / number for number in numbers)):
                    self._warn(
                        f"term {key}",
                        f"The loss {key!r} was written with the factor {factor:.3g}, which is "
                        f"taken for its units and undone: its weight is now {given:.3g} times that "
                        f"of {other!r}. {_remedies(key)}",
                        UserWarning,
                    )

    def check_late(self, withheld: Mapping[Key, float]) -> None:
        for key, factor in withheld.items():
            if factor >= _FAR:
                self._warn(
                    f"term {key}",
                    f"The loss {key!r} joined late, so it is taken for a penalty and is not "
                    f"raised. As a task, it would be raised up to {factor:.3g} times. "
                    f"{_remedies(key)}",
                    UserWarning,
                )

    def check_level(
        self, label: str, level: float, mean: float, violation: float, steps: int
    ) -> None:
        since, then, old_level = self._violations.get(label, (steps, violation, level))
        if violation < max(_MET, _CLOSING_IN * then) or then < _MET or level != old_level:
            since, then = steps, violation
        self._violations[label] = since, then, level
        if steps - since >= _LEVEL_PATIENCE:
            self._warn(
                f"level {label}",
                f"{label!r} is at {mean:.3g}, and has hardly come nearer to its level of "
                f"{level:.3g} in {steps - since} steps, while its multiplier holds the other "
                "losses back. The level may be out of reach: raise it in at_most, or check the "
                "model and the lr.",
            )

"""A cache that forgets what was used least recently."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Recent:
    """Keeps values up to a total cost of `capacity`, and always the newest one."""

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self.entries: dict[Hashable, tuple[Any, float]] = {}
        self.spent = 0.0

    def get(self, key: Hashable, make: Callable[[], Value], cost: float = 1) -> Value:
        """Return the value of a key, from `make` if it is not kept."""
        if key in self.entries:
            entry = self.entries.pop(key)
        else:
            entry = make(), cost
            self.spent += cost
        self.entries[key] = entry
        while self.spent > self.capacity and len(self.entries) > 1:
            self.spent -= self.entries.pop(next(iter(self.entries)))[1]
        return entry[0]

    def clear(self) -> None:
        """Forget everything."""
        self.entries, self.spent = {}, 0.0

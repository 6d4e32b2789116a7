"""A small bounded cache."""

from collections import OrderedDict
from typing import TYPE_CHECKING, Any, Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class RecentItems:
    """Each value has a time at which it ends. Past the size, the least recently used goes."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: OrderedDict[Any, tuple[Any, float]] = OrderedDict()
        self._touch = self._items.move_to_end

    def __len__(self) -> int:
        return len(self._items)

    def get(self, key: Any, now: float) -> Any:
        if key not in self._items:
            return None
        value, expires = self._items[key]
        if now >= expires:
            del self._items[key]
            return None
        self._touch(key)
        return value

    def put(self, key: Any, value: Any, expires: float) -> None:
        self._items[key] = (value, expires)
        self._touch(key)
        if len(self._items) > self._size:
            self._items.popitem(last=False)

    def drop(self, key: Any) -> None:
        self._items.pop(key, None)

    def clear(self) -> None:
        self._items.clear()


if TYPE_CHECKING:

    class Lru(RecentItems, Generic[K, V]):
        """The same with types, which a compiled class cannot have."""

        def get(self, key: K, now: float) -> V | None: ...

        def put(self, key: K, value: V, expires: float) -> None: ...

else:
    Lru = RecentItems

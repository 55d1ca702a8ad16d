"""Results kept by the exact point, in bounded memory."""

import hashlib
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from rbdo_mdao._arrays import Array

Value = TypeVar("Value")

_ENTRY_BYTES = 400  # Python's own objects for one key and one array


def point_key(x: Array) -> bytes:
    """Return a key that is equal only for equal points."""
    raw = (x + 0.0).tobytes()  # Adding zero turns -0.0 into 0.0.
    # The stencil of M inputs would otherwise take M * M numbers in keys alone.
    return raw if len(raw) <= 64 else hashlib.sha256(raw).digest()


class Cache(Generic[Value]):
    """A mapping that forgets the entries used least recently once it holds ``capacity`` bytes."""

    def __init__(self, capacity: int = 2**27) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._bytes = 0

    def get(self, key: Hashable) -> Value | None:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def values(self) -> list[Value]:
        return [value for value, _ in self._entries.values()]

    def put(self, key: Hashable, value: Value, size: int) -> None:
        """Keep a value that takes ``size`` bytes. The newest entry stays, however large."""
        if key in self._entries:
            self._bytes -= self._entries.pop(key)[1]
        self._entries[key] = (value, size + _ENTRY_BYTES)
        self._bytes += size + _ENTRY_BYTES
        while self._bytes > self._capacity and len(self._entries) > 1:
            self._bytes -= self._entries.popitem(last=False)[1][1]

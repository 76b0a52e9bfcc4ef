"""A dataclass field that may be given as a function, which is called when the field is first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, holder: Any, owner: type | None = None) -> Value:
        if holder is None:
            return self  # type: ignore[return-value]
        held = vars(holder)
        if callable(held[self.name]):
            held[self.name] = held[self.name]()
        value: Value = held[self.name]
        return value

    def __set__(self, holder: Any, value: Value | Callable[[], Value]) -> None:
        vars(holder)[self.name] = value

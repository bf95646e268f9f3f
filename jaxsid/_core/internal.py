"""Members of public classes that only jaxsid itself calls.

They have plain names, since other objects call them. But they are no promise to users, so they
stay out of tab completion, the reference and the record of the public interface.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_MARK = "_internal_names"


def internal_names(cls: type) -> frozenset[str]:
    return frozenset(name for base in cls.__mro__ for name in vars(base).get(_MARK, ()))


def _public_dir(instance: object) -> list[str]:
    hidden = internal_names(type(instance))
    return [name for name in object.__dir__(instance) if name not in hidden]


def internal(*names: str) -> Callable[[type[T]], type[T]]:
    """Mark these members of a class as not public, in its subclasses too."""

    def mark(cls: type[T]) -> type[T]:
        for attribute, value in ((_MARK, names), ("__dir__", _public_dir)):
            setattr(cls, attribute, value)
        return cls

    return mark


def contract(cls: type[T]) -> type[T]:
    """Mark all that a private base class declares, but for the fields of a dataclass."""
    declared = {*vars(cls), *inspect.get_annotations(cls)}
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    return internal(*(name for name in declared if name[0] != "_" and name not in fields))(cls)

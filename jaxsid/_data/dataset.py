"""The contract of a kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxsid._core.internal import contract
from jaxsid._core.types import Array


@contract
class DataSet(ABC):
    """One measurement, such as a time record or a set of modes. It is immutable."""

    __slots__ = ()

    @abstractmethod
    def default_method(self) -> Any:
        """The `Method` that fits it when the user names none."""

    @abstractmethod
    def saved_fields(self) -> Mapping[str, object]:
        """What a saved fit keeps: numbers, strings, arrays, and tuples or mappings of those."""

    def saved_class(self) -> type:
        """The class that a saved fit gives back."""
        return type(self)

    def form(self) -> Mapping[str, object]:
        """By a word for it, each thing that other data must share to take its place unchecked."""
        return {"kind": type(self).__name__}

    def peaks(self) -> Mapping[str, float]:
        """Each channel's largest size. Data that describe only small motions have none."""
        return {}

    def stand_in(self) -> Self:
        """The same, with arbitrary values for any that are traced."""
        return self

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of `saved_fields`. By default they are the constructor's arguments."""
        return cls(**fields)


def peaks_of(channels: Mapping[str, Array]) -> dict[str, float]:
    return {name: float(np.abs(np.nan_to_num(x)).max(initial=0)) for name, x in channels.items()}

"""What a learned law and a value that drifts share: coefficients under a joint prior."""

import dataclasses
from typing import Generic, Self, TypeVar

import jax
from jaxtyping import Float

from jaxsid._core.internal import internal
from jaxsid._core.types import Array

Settings = TypeVar("Settings")  # a frozen dataclass


@internal("coefficients", "settings", "of_parts", "with_settings")
class UnknownFunction(Generic[Settings]):
    """Each subclass is a pytree, whose one leaf is its coefficients."""

    coefficients: Float[Array, " coefficient"]
    settings: Settings

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(
            cls,
            lambda function: ((function.coefficients,), function.settings),
            lambda settings, leaves: cls.of_parts(leaves[0], settings),
        )

    @classmethod
    def of_parts(cls, coefficients: Array, settings: Settings) -> Self:
        function = cls.__new__(cls)
        function.coefficients, function.settings = coefficients, settings
        return function

    def with_settings(self, **changes: object) -> Self:
        settings = dataclasses.replace(self.settings, **changes)  # type: ignore[type-var]
        return self.of_parts(self.coefficients, settings)

"""Spreading a batch over devices, with JAX's own sharding."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_SPLIT, _WHOLE = PartitionSpec("batch"), PartitionSpec()


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("batch",))


def split_over(
    function: Callable[..., Any], devices: Sequence[Any], shared: int = 0
) -> Callable[..., Any]:
    """Each device applies `function` to its share of the first axis, and all of the first
    `shared` arguments. Devices do not communicate, so each runs its loops at its own pace."""
    specs = (_WHOLE,) * shared + (_SPLIT,)
    return jax.shard_map(
        function, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
    )


@functools.cache
def _compiled(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    return jax.jit(function if len(devices) == 1 else split_over(function, devices, shared=1))


def launch(
    function: Callable[[Any, Any], Any], shared: Any, batch: Any, devices: Sequence[Any]
) -> Callable[[], Any]:
    """Start `function(shared, batch)`, and return a function that waits for it, as NumPy arrays.

    The batch's length must be a multiple of the number of devices. If they belong to several
    processes, each must make the same call.
    """
    if len(devices) > 1:

        def placed(tree: Any, spec: PartitionSpec) -> Any:
            sharding = NamedSharding(_mesh(devices), spec)
            return jax.tree.map(
                lambda x: jax.make_array_from_callback(
                    np.shape(x), sharding, np.asarray(x).__getitem__
                ),
                tree,
            )

        shared, batch = placed(shared, _WHOLE), placed(batch, _SPLIT)
    result = _compiled(function, tuple(devices))(shared, batch)
    if len({device.process_index for device in devices}) > 1:
        from jax.experimental.multihost_utils import process_allgather

        result = process_allgather(result, tiled=True)
    return lambda: jax.device_get(result)

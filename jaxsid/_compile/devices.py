"""Spreading a batch over devices, with JAX's own sharding."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxsid._compile.compiled import compiled

_SPLIT, _WHOLE = PartitionSpec("batch"), PartitionSpec()


def _mesh(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), ("batch",))


def split_over(
    function: Callable[..., PyTree], devices: Sequence[jax.Device], shared: int = 0
) -> Callable[..., PyTree]:
    """Each device applies `function` to its share of the first axis, and all of the first
    `shared` arguments. Devices do not communicate, so each runs its loops at its own pace."""
    specs = (_WHOLE,) * shared + (_SPLIT,)
    return jax.shard_map(
        function, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
    )


@functools.cache
def _compiled(
    function: Callable[..., PyTree], devices: tuple[jax.Device, ...]
) -> Callable[..., PyTree]:
    return compiled(function if len(devices) == 1 else split_over(function, devices, shared=1))


def fetched(tree: PyTree) -> PyTree:
    """Its arrays as NumPy's. For many small ones this is several times faster than `device_get`."""
    return jax.tree.map(np.asarray, tree)


def on_devices(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batch: PyTree,
    devices: Sequence[jax.Device],
) -> PyTree:
    """`function(shared, batch)` on this process's devices, where its results stay."""
    return _compiled(function, tuple(devices))(shared, batch)


def launch(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batch: PyTree,
    devices: Sequence[jax.Device],
) -> Callable[[], PyTree]:
    """Start `function(shared, batch)`, and return a function that waits for it, as NumPy arrays.

    The batch's length must be a multiple of the number of devices. If they belong to several
    processes, each must make the same call.
    """
    if len(devices) > 1:

        def placed(tree: PyTree, spec: PartitionSpec) -> PyTree:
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


def map_over_devices(function: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> list[PyTree]:
    """Under `jit`: `function` of each of some items of one form, shared among all the devices.

    Every device gets all the results.
    """
    if len(items) == 1:
        return [function(items[0])]
    devices = jax.devices()
    padded = [*items, *[items[-1]] * (-len(items) % len(devices))]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)

    def gathered(share: PyTree) -> PyTree:
        return jax.lax.all_gather(jax.vmap(function)(share), "batch", tiled=True)

    if len(devices) == 1:
        results = jax.vmap(function)(stacked)
    else:
        spread = jax.shard_map(
            gathered, mesh=_mesh(devices), in_specs=_SPLIT, out_specs=_WHOLE, check_vma=False
        )
        results = spread(stacked)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(items))]

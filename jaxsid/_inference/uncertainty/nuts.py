"""NumPyro's NUTS, a few draws at a time, so that it shows progress and stops on Ctrl-C."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._core.progress import Progress
from jaxsid._core.threads import quiet_blas, side_by_side
from jaxsid._core.types import Array, Count, Matrix, Scalar
from jaxsid._inference.uncertainty.density import Density, Potential, symmetric_root

_MOST_STEPS, _SECONDS = 64, 0.4  # of one call
_FORWARD = 6  # unknowns, up to which forward mode is quicker than reverse, and compiles sooner
FEWEST_DRAWS = 4  # of a chain, for a split R-hat


class Chains(NamedTuple):
    x: Float[np.ndarray, "chain draw unknown"]
    diverging: Bool[np.ndarray, "chain draw"]  # whether each draw ended a divergent path


def _kernel(
    potential: Potential, root: Matrix, key: PRNGKeyArray, start: Array, warmup: int
) -> PyTree:
    """And its first state. It moves in coordinates in which the fit's Gaussian is white."""
    from numpyro.infer import NUTS
    from numpyro.infer.util import ParamInfo

    def energy(white: Array) -> Scalar:
        x, log_determinant = potential.bounded(white @ root)
        return potential.loss(x) - log_determinant

    # The posterior is then nearly white, so steps near 1 suit it.
    kernel = NUTS(
        potential_fn=energy,
        step_size=0.5,
        target_accept_prob=0.85,
        max_tree_depth=8,
        forward_mode_differentiation=len(root) <= _FORWARD,
    )
    # With an energy above any true one, the first step always leaves the start. So the gradient
    # need not be compiled a second time, for that one point.
    first = ParamInfo(start, jnp.asarray(1e30), start)
    return kernel, kernel.init(key, warmup, first, (), {})


@compiled_with_static("warmup")
def _first_states(root: Matrix, key: PRNGKeyArray, starts: Array, warmup: int) -> PyTree:
    def first(key: PRNGKeyArray, start: Array) -> PyTree:
        return _kernel(None, root, key, start, warmup)[1]  # type: ignore[arg-type]

    return jax.vmap(first)(jax.random.key_data(jax.random.split(key, len(starts))), starts)


@compiled_with_static("warmup")
def _advance(
    potential: Potential, root: Matrix, states: PyTree, steps: Count, warmup: int
) -> tuple[PyTree, Array, Array]:
    """Some chains' states after so many steps; and their draws, of which only so many count."""

    def chain(state: PyTree) -> tuple[PyTree, Array, Array]:
        kernel, _ = _kernel(potential, root, state.rng_key, state.z, warmup)

        def step(i: Count, carry: PyTree) -> PyTree:
            state = kernel.sample(carry[0], (), {})
            return state, carry[1].at[i].set(state.z), carry[2].at[i].set(state.diverging)

        blanks = jnp.zeros((_MOST_STEPS, len(root))), jnp.zeros(_MOST_STEPS, bool)
        return jax.lax.fori_loop(0, steps, step, (state, *blanks))

    return jax.vmap(chain)(states) if len(states.z) > 1 else jax.lax.map(chain, states)


def nuts(
    density: Density,
    random: np.random.Generator,
    counts: tuple[int, int, int],
    progress: Progress,
) -> Chains:
    """For `counts` of draws, chains and warm-up steps. After Ctrl-C there are fewer draws."""
    (draws, chains, warmup), potential = counts, density.on_device()
    root, skipped = symmetric_root(density.correlation), warmup + 1  # the first only leaves
    starts = 0.7 * random.standard_normal((chains, len(root)))
    states = jax.device_get(
        _first_states(root, jax.random.key(random.integers(2**31)), starts, warmup)
    )
    # A CPU's cores each take a chain. An accelerator takes them all at once.
    size = 1 if jax.default_backend() == "cpu" else chains
    groups = [jax.tree.map(lambda x, i=i: x[i : i + size], states) for i in range(0, chains, size)]
    _advance(potential, root, groups[0], np.int32(0), warmup)  # it compiles in this thread alone
    found: list[tuple[np.ndarray, np.ndarray]] = []
    done, steps = 0, 1

    def advance(group: PyTree) -> PyTree:
        return jax.device_get(_advance(potential, root, group, np.int32(steps), warmup))

    try:
        with quiet_blas:
            while done < skipped + draws:
                progress.show(f"NUTS, step {done} of {warmup + draws}")
                began = time.monotonic()
                groups, whites, flags = map(list, zip(*side_by_side(advance, groups), strict=True))
                found.append((np.concatenate(whites)[:, :steps], np.concatenate(flags)[:, :steps]))
                done, pace = done + steps, (time.monotonic() - began + 1e-9) / steps
                most = min(2 * steps, _MOST_STEPS, skipped + draws - done)
                steps = max(min(int(_SECONDS / pace), most), 1)
    except KeyboardInterrupt:
        if done < skipped + FEWEST_DRAWS:
            raise
    white, diverging = (np.concatenate(x, axis=1)[:, skipped:] for x in zip(*found, strict=True))
    return Chains(np.asarray(density.potential.bounded(white @ root)[0]), diverging)

"""Normal equations in which most unknowns belong to one block of channels.

Unknowns come in groups, with one complex value for each pole: the eigenvalues, the offsets of a
setup, the shapes at an output, or the participations of a reference. A group that only one block
touches is private to it, and is eliminated there. So the cost is in proportion to the number of
blocks.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Int

ByGroup = Complex[np.ndarray, "group pole"]

RIDGE = 1e-11  # of the diagonal: a shape's scale is free, so every matrix is singular


def _ranks(keys: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """Each item's place among those with its key."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), int)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


class BlockStructure:
    """Which `groups` each channel touches, and which block it is in."""

    def __init__(
        self,
        groups: Int[np.ndarray, "channel slot"],
        blocks: Int[np.ndarray, " channel"],
        count: int,
    ) -> None:
        from scipy.sparse import csr_array

        self.groups, self.count, self.blocks = groups, count, int(blocks.max()) + 1
        touched, by = np.unique([groups.ravel(), blocks.repeat(groups.shape[1])], axis=1)
        is_private = np.bincount(touched, minlength=count)[touched] == 1
        self.private, self.owners = touched[is_private], by[is_private]
        self.shared = np.unique(touched[~is_private])
        self.ranks = _ranks(self.owners)
        self.most_private = int(self.ranks.max(initial=-1)) + 1
        self.size = self.most_private + len(self.shared)
        places = np.zeros(count, int)
        places[self.private] = self.ranks
        places[self.shared] = self.most_private + np.arange(len(self.shared))

        def summing(targets: np.ndarray, total: int) -> csr_array:
            entries = np.ones(targets.size), (targets.ravel(), np.arange(targets.size))
            return csr_array(entries, shape=(total, targets.size))

        rows = blocks[:, None] * self.size + places[groups]
        pairs = rows[:, :, None] * self.size + places[groups][:, None]
        self._sum_by_group = summing(groups, count)
        self._sum_by_pair = summing(pairs, self.blocks * self.size**2)

    def by_group(self, values: Complex[np.ndarray, "channel slot*pole"]) -> ByGroup:
        return self._sum_by_group @ values.reshape(self.groups.size, -1)

    def by_block(
        self, matrices: Complex[np.ndarray, "channel slot*pole slot*pole"]
    ) -> Complex[np.ndarray, "block unknown unknown"]:
        slots = self.groups.shape[1]
        poles = matrices.shape[1] // slots
        pairs = matrices.reshape(-1, slots, poles, slots, poles).swapaxes(2, 3)
        sums = self._sum_by_pair @ pairs.reshape(-1, poles**2)
        sums = sums.reshape(self.blocks, self.size, self.size, poles, poles).swapaxes(2, 3)
        return sums.reshape(self.blocks, self.size * poles, -1)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values by group, as the private unknowns of each block and the shared ones."""
        private = np.zeros((self.blocks, self.most_private, values.shape[1]), values.dtype)
        private[self.owners, self.ranks] = values[self.private]
        return private.reshape(self.blocks, -1), values[self.shared].ravel()

    def merged(self, private: np.ndarray, shared: np.ndarray, poles: int) -> np.ndarray:
        """The inverse of `split`. Further axes are kept."""
        rest = shared.shape[1:]
        values = np.zeros((self.count, poles, *rest), np.result_type(private, shared))
        private = private.reshape(self.blocks, self.most_private, poles, *rest)
        values[self.private] = private[self.owners, self.ranks]
        values[self.shared] = shared.reshape(len(self.shared), poles, *rest)
        return values


def damped_inverse(matrices: np.ndarray, damping: float = RIDGE) -> np.ndarray:
    """Marquardt's: `damping` is a share of the diagonal. Unknowns without any effect stay."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1).real
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.abs(diagonal) + 1e-300), 0.0)
    outer = scale[..., None] * scale[..., None, :]
    return np.linalg.inv(matrices * outer + damping * np.eye(scale.shape[-1])) * outer


class NormalEquations:
    """The sum of the `blocks`, with the `prior` precisions on its diagonal."""

    def __init__(
        self,
        pattern: BlockStructure,
        blocks: Complex[np.ndarray, "block unknown unknown"],
        prior: Float[np.ndarray, "group pole"],
        damping: float = RIDGE,
    ) -> None:
        self.pattern, self.poles = pattern, prior.shape[1]
        first = pattern.most_private * self.poles
        of_private, of_shared = pattern.split(prior)
        private = blocks[:, :first, :first] + of_private[:, None] * np.eye(first)
        shared = blocks[:, first:, first:].sum(0) + np.diag(of_shared)
        shared += damping * np.diag(np.diag(shared))
        self._private_inverse = damped_inverse(private, damping)
        self._following = -self._private_inverse @ blocks[:, :first, first:]
        shared += np.tensordot(blocks[:, first:, :first], self._following, ((0, 2), (0, 1)))
        self._shared_inverse = damped_inverse(shared)

    def solve(self, right: ByGroup) -> ByGroup:
        private, shared = self.pattern.split(right)
        shared = shared + np.tensordot(private, self._following.conj(), 2)
        shared = self._shared_inverse @ shared
        private = (self._private_inverse @ private[..., None])[..., 0] + self._following @ shared
        return self.pattern.merged(private, shared, self.poles)

    @cached_property
    def variances(self) -> Float[np.ndarray, "group pole"]:
        """The diagonal of the inverse."""
        private = np.diagonal(self._private_inverse, axis1=1, axis2=2)
        private = private + (self._following @ self._shared_inverse * self._following.conj()).sum(2)
        return self.pattern.merged(private.real, np.diag(self._shared_inverse).real, self.poles)

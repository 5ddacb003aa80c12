"""Difference penalties on a grid of one or two dimensions, and the banded algebra that they need.

Cells are numbered row by row, so the bandwidth is the first order times the length of a row.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.whittaker import difference_bands

__all__: list[str] = []


class Penalty:
    """P = sum over the axes of smoothing * D'D, with D the differences along that axis."""

    def __init__(self, shape: Sequence[int], orders: Sequence[int]) -> None:
        self.shape, self.orders, self.size = tuple(shape), tuple(orders), math.prod(shape)
        self.differences = [np.diff(np.eye(n), order, axis=0) for n, order in zip(shape, orders, strict=True)]
        self.strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.width = max(order * stride for order, stride in zip(orders, self.strides, strict=True))
        #: Each axis's eigenvalues of D'D, descending. Singular values keep the smallest accurate.
        self.spectra = [
            np.append(np.linalg.svd(d, compute_uv=False) ** 2, np.zeros(order))
            for d, order in zip(self.differences, orders, strict=True)
        ]
        positions = np.indices(self.shape).reshape(len(shape), -1)
        self._bands = [difference_bands(n, order)[:, at] for n, order, at in zip(shape, orders, positions, strict=True)]

    def bands(self, smoothing: Floats) -> Floats:
        """P in LAPACK's lower banded form."""
        bands = np.zeros((self.width + 1, self.size), order="F")
        for weight, stride, own in zip(smoothing, self.strides, self._bands, strict=True):
            bands[: stride * len(own) : stride][: len(own)] += weight * own
        return bands

    def roughness(self, values: Floats) -> Floats:
        """Each axis's sum of squared differences."""
        grid = values.reshape(self.shape)
        return np.array([np.sum(np.diff(grid, order, axis) ** 2) for axis, order in enumerate(self.orders)])

    def pulls(self, values: Floats) -> Floats:
        """D'D values for each axis. Taking differences first keeps it accurate under heavy smoothing."""
        grid = values.reshape(self.shape)
        differences = [np.diff(grid, order, axis) for axis, order in enumerate(self.orders)]
        pulls = [self.differences[0].T @ differences[0]]
        if len(self.shape) == 2:
            pulls.append(differences[1] @ self.differences[1])
        return np.array([pull.ravel() for pull in pulls])

    def log_determinant(self, smoothing: Floats) -> tuple[float, Floats]:
        """ln of the product of P's positive eigenvalues, and its derivative by each ln smoothing."""
        scaled = [weight * spectrum for weight, spectrum in zip(smoothing, self.spectra, strict=True)]
        parts = np.array([part.ravel() for part in np.meshgrid(*scaled, indexing="ij")])
        parts = parts[:, parts.any(axis=0)]
        eigenvalues = parts.sum(axis=0)
        return float(np.log(eigenvalues).sum()), (parts / eigenvalues).sum(axis=1)

    def free(self) -> Floats:
        """A basis, in columns, of the polynomials that cost no penalty."""
        basis = np.ones((1, 1))
        for n, order in zip(self.shape, self.orders, strict=True):
            basis = np.asarray(np.kron(basis, np.vander(np.linspace(-1, 1, n), order)), dtype=np.float64)
        return basis


def factorise(bands: Floats) -> Floats:
    """The lower Cholesky factor, in banded form."""
    return np.asarray(scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False))


def solve(factor: Floats, right: Floats) -> Floats:
    return np.asarray(scipy.linalg.lapack.dpbtrs(factor, right, lower=1)[0])


def inverse_blocks(factor: Floats, row: int) -> Floats:
    """The blocks of `row` x `row` entries on the diagonal of the inverse, by Takahashi's recursion.

    This costs a few factorisations, where the whole inverse would grow with the square of the cells.
    """
    width, size = factor.shape[0] - 1, factor.shape[1]
    # Blocks at least as wide as the band make the factor block bidiagonal. Tiny ones would only add loops.
    rows = math.ceil(max(width, 24) / row)
    block = rows * row
    count = math.ceil(size / block)
    padded = np.zeros((count * block, 2 * block + 1))
    padded[:size, : width + 1] = factor.T
    padded[size:, 0] = 1
    # Rereading rows of 2b + 1 entries as rows of 2b shifts each by one, which turns bands into dense panels of L'.
    panels = padded.reshape(count, -1)[:, : 2 * block * block].reshape(count, block, 2 * block)
    inverse, later = np.empty((count, block, block)), np.zeros((block, block))
    for index in reversed(range(count)):
        own = scipy.linalg.lapack.dtrtri(panels[index, :, :block])[0]
        carried = own @ panels[index, :, block:]
        later = inverse[index] = own @ own.T + carried @ later @ carried.T
    blocks = np.einsum("crirj->crij", inverse.reshape(count, rows, row, rows, row))
    return np.asarray(blocks.reshape(-1, row, row)[: size // row])


def as_sparse(bands: Floats) -> "scipy.sparse.csr_array":
    """The symmetric matrix that these lower bands stand for."""
    used = np.flatnonzero(bands.any(axis=1))
    lower = scipy.sparse.dia_array((bands[used], -used), shape=(bands.shape[1],) * 2).tocsr()
    return lower + scipy.sparse.tril(lower, -1).T

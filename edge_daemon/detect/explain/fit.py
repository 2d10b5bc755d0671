"""How well a change fits each of many causes.

    change = directions × amounts + errors,    amounts ~ N(0, their own size²)

The amounts are integrated out, so causes of different freedom compare fairly.
"""

from typing import NamedTuple

import numpy as np

from edge_daemon.detect.normal.lens import Lens
from edge_daemon.detect.samples import Complexes, Floats, Ints

TAIL = 4.0  # errors k times as large as assumed are k to this power times rarer
LEAST_SHARE = 0.1  # of an amount's largest phase; and of what would make the change alone, for its size


class Fits(NamedTuple):
    """One family of causes. Each is one member, such as a bus or a line, or two at once."""

    members: Ints  # (causes, parts)
    evidence: Floats  # log marginal likelihoods
    left: Floats  # the whitened squared error
    amounts: Complexes  # (causes, parts, phases)
    sizes: Floats  # (causes, parts) of the largest phase; together, at least what would make the change


class Family(NamedTuple):
    """The directions of each member of one kind, whitened, with the products that a fit needs."""

    white: Floats  # (members, 2 × phases, rows)
    inner: Floats  # with each other
    along: Floats  # with the change
    reach: Floats  # (members) the square of a unit amount, unwhitened

    def padded(self, width: int) -> "Family":
        """With idle phases. A PMU may report the positive sequence alone, while a load has three phases."""
        own = self.white.shape[1]
        if own == width:
            return self
        spread = np.kron(np.eye(2), np.eye(width // 2, own // 2))
        return Family(spread @ self.white, spread @ self.inner @ spread.T, self.along @ spread.T, self.reach)


def both_ways(lens: Lens, changes: Complexes) -> Floats:
    """(channels, members, k) to (members, 2k, len(lens)): the real and the imaginary part of each amount."""
    return lens.take_phasors(np.concatenate([changes, 1j * changes], axis=-1)).transpose(1, 2, 0)


def any_way(lens: Lens, products: Complexes) -> Floats:
    """The covariance in `lens` of changes at any angle, whose channels have these Hermitian `products`."""
    # Taken once for the rows, and once for the columns.
    rows = lens.take_phasors(np.concatenate([products, 1j * products], axis=1)).T
    return lens.take_phasors(rows[: len(products)] + 1j * rows[len(products) :])


def gram(directions: Floats) -> Floats:
    """Of `directions` (..., len(lens))."""
    flat = directions.reshape(-1, directions.shape[-1])
    return flat.T @ flat


def penalty(left: Floats | float, rows: int) -> Floats:
    """Half the squared error. Errors that are larger than assumed are taken to be so throughout."""
    return (np.minimum(left, rows) + (rows + TAIL) * np.log(np.maximum(left, rows) / rows)) / 2


def evidence_of(residual: Floats, covariance: Floats) -> tuple[float, float]:
    """The log likelihood of a cause with no amounts of its own, and its whitened squared error."""
    # Bordered with the residual, the factor's last row is that residual whitened.
    bordered = np.empty((len(residual) + 1,) * 2)
    bordered[:-1, :-1], bordered[-1, :-1], bordered[:-1, -1] = covariance, residual, residual
    bordered[-1, -1] = np.finfo(float).max / 2
    factor = _factor(bordered, covariance)
    left = float(factor[-1, :-1] @ factor[-1, :-1])
    return float(-penalty(left, len(residual)) - np.log(factor.diagonal()[:-1]).sum()), left


def _factor(matrix: Floats, covariance: Floats) -> Floats:
    """Cholesky's of `matrix`, which begins with `covariance`, however indefinite rounding has left that."""
    unit, rounding = np.eye(len(matrix)), covariance.trace() * 1e-14
    try:
        return np.asarray(np.linalg.cholesky(matrix + rounding * unit))
    except np.linalg.LinAlgError:
        return np.asarray(
            np.linalg.cholesky(matrix + 2 * (rounding - np.linalg.eigvalsh(covariance)[0]) * unit)
        )


class Fitter:
    def __init__(self, change: Floats, covariance: Floats) -> None:
        factor = _factor(covariance, covariance)
        self._whitener, self._log_det = np.linalg.inv(factor).T, 2 * np.log(factor.diagonal()).sum()
        self._white, self._square = change @ self._whitener, float(change @ change)

    def each(self, directions: Floats) -> Fits:
        return self.alone(self.whitened(directions))

    def whitened(self, directions: Floats) -> Family:
        """`directions` are (members, 2 × phases, rows)."""
        white = (directions.reshape(-1, len(self._white)) @ self._whitener).reshape(directions.shape)
        reach = np.einsum("mkr,mkr->m", directions, directions) / 2 + 1e-30
        return Family(white, white @ white.transpose(0, 2, 1), white @ self._white, reach)

    def alone(self, family: Family) -> Fits:
        members = np.arange(len(family.white))[:, None]
        return self._integrated(members, family.inner, family.along, family.reach[:, None])

    def together(self, a: Family, b: Family, *sides: tuple[Ints, Ints]) -> Fits:
        """Each side pairs some members of `a` with some of `b`, each with each. A pair is fitted once."""
        pairs = np.concatenate(
            [np.add.outer(firsts * len(b.white), seconds).ravel() for firsts, seconds in sides]
        )
        pairs, once = np.unique(pairs, return_index=True)
        i, j = np.divmod(pairs, max(len(b.white), 1))
        width = max(a.white.shape[1], b.white.shape[1])
        a, b = a.padded(width), b.padded(width)
        across = np.concatenate(
            [
                np.tensordot(a.white[firsts], b.white[seconds], (2, 2))
                .swapaxes(1, 2)
                .reshape(-1, width, width)
                for firsts, seconds in sides
            ]
        )[once]
        inner = np.empty((len(pairs), 2 * width, 2 * width))
        inner[:, :width, :width], inner[:, :width, width:] = a.inner[i], across
        inner[:, width:, :width], inner[:, width:, width:] = across.swapaxes(1, 2), b.inner[j]
        along, reach = np.hstack([a.along[i], b.along[j]]), np.column_stack([a.reach[i], b.reach[j]])
        return self._integrated(np.column_stack([i, j]), inner, along, reach)

    def _integrated(self, members: Ints, inner: Floats, along: Floats, reach: Floats) -> Fits:
        """Fits with wide priors, and again with priors of the size that was found."""
        (causes, parts), width = members.shape, along.shape[1]
        alone = np.minimum(np.sqrt(self._square / reach), 1 / LEAST_SHARE)[:, :, None]
        scale = np.broadcast_to(alone * parts**2, (causes, parts, width // parts // 2))
        for _ in range(2):
            spread = np.concatenate([scale, scale], axis=2).reshape(causes, width) / np.sqrt(2)
            within = inner * spread[:, :, None] * spread[:, None, :] + np.eye(width)
            found = np.linalg.solve(within, (along * spread)[..., None])[..., 0] * spread
            real, imaginary = found.reshape(causes, parts, 2, width // parts // 2).transpose(2, 0, 1, 3)
            size = np.hypot(real, imaginary)
            largest = np.maximum(size.max(axis=2, keepdims=True), LEAST_SHARE**2 * alone)
            short = np.sqrt(((largest / alone) ** 2).sum(axis=1, keepdims=True))
            largest /= np.minimum(short, 1)
            scale = np.maximum(size / np.minimum(short, 1), LEAST_SHARE * largest)
        left = np.maximum(self._white @ self._white - (found * along).sum(axis=1), 0)
        evidence = -penalty(left, len(self._white)) - (self._log_det + np.linalg.slogdet(within)[1]) / 2
        return Fits(members, evidence, left, real + 1j * imaginary, largest[:, :, 0])

"""The similarities that put four rays through their points: generalised P4P with scale (gP4Ps).

A ray from o along d meets the point X if `d x (R X + t - s o) = 0`. Four rays give eight equations,
linear in t, s and the elements of R. Without t and s four are left, and the three strongest are
quadrics in the quaternion of R. Those meet in eight points, which are found as eigenvectors from
the null space of their Macaulay matrix.
"""

from itertools import combinations_with_replacement, product

import numpy as np

from calib.cameras.pose import cross_matrix
from calib.orientation.absolute.similarity import Similarity
from relief_core.arrays import Array, unit

ROOTS = 8
# Noise can turn two roots that are close into a complex pair. Its real part is still a good start.
MOST_IMAGINARY = 0.05


def _products(first: int, second: int) -> Array:
    """Where the product of two monomials of these degrees stands among those of its own degree."""
    a, b, both = (
        list(combinations_with_replacement(range(4), degree))
        for degree in (first, second, first + second)
    )
    return np.array([[both.index(tuple(sorted(x + y))) for y in b] for x in a])


def _rotation_terms() -> Array:
    """10 x 9: R = (w^2 - v.v) I + 2 v v' + 2 w [v], by the monomials of the quaternion (w, v)."""
    terms, axes = np.zeros((10, 3, 3)), np.eye(4)
    for (a, b), place in zip(product(axes, axes), _products(1, 1).ravel(), strict=True):
        terms[place] += (a[0] * b[0] - a[1:] @ b[1:]) * np.eye(3)
        terms[place] += 2 * np.outer(a[1:], b[1:]) + 2 * a[0] * cross_matrix(b[1:])
    return terms.reshape(10, 9)


_ROTATION, _SQUARES, _QUARTICS, _SHIFTS = (
    _rotation_terms(),
    np.triu_indices(4),
    _products(2, 2),
    _products(1, 3),
)
# Two linear forms in the quaternion, whose ratio tells the roots apart. Any will do that no
# rotation of a plain scene, such as a half turn, makes zero.
_FORMS = np.array([[0.61, 0.37, -0.53, 0.46], [-0.29, 0.71, 0.43, 0.59]])


def through_points(origins: Array, directions: Array, world: Array) -> list[Similarity]:
    """Every world_from_model for K sets of four rays in the model, and their points; all K x 4 x 3.

    The rays of a set must not all start from one place, which would leave the scale free.
    """
    centres = world.mean(axis=1)
    sizes = np.linalg.norm(np.ptp(world, axis=1), axis=1) + 1e-12
    points, count = (world - centres[:, None]) / sizes[:, None, None], len(world)
    across = np.linalg.svd(directions[:, :, None])[2][:, :, 1:]
    on_rotation = np.einsum("knai,knj->knaij", across, points).reshape(count, 8, 9)
    on_rest = np.concatenate([across, -across @ origins[..., None]], axis=3).reshape(count, 8, 4)
    without_rest = np.linalg.svd(on_rest)[0][:, :, 4:].transpose(0, 2, 1) @ on_rotation
    roots = _common_roots(np.linalg.svd(without_rest)[2][:, :3] @ _ROTATION.T)
    real = unit(roots.real)
    rotations = (real[..., _SQUARES[0]] * real[..., _SQUARES[1]]) @ _ROTATION
    rest = -rotations @ (np.linalg.pinv(on_rest) @ on_rotation).transpose(0, 2, 1)
    # Of a complex pair, one is enough.
    wanted = (np.linalg.norm(roots.imag, axis=2) < MOST_IMAGINARY) & (roots.imag.sum(axis=2) >= 0)
    found = []
    for k, root in np.argwhere(wanted & (rest[..., 3] > 0)):
        back, shift, scale = rotations[k, root].reshape(3, 3).T, rest[k, root, :3], rest[k, root, 3]
        found.append(Similarity(scale * sizes[k], back, centres[k] - sizes[k] * back @ shift))
    return found


def _common_roots(quadrics: Array) -> Array:
    """K x 8 x 4 complex unit quaternions, from K x 3 x 10 coefficients."""
    count = len(quadrics)
    macaulay = np.zeros((count, 3, 10, 35))
    macaulay[:, :, np.arange(10)[:, None], _QUARTICS] = quadrics[:, :, None]
    null = np.linalg.svd(macaulay.reshape(count, 30, 35))[2][:, -ROOTS:].transpose(0, 2, 1)
    # The null space is spanned by the roots' quartic monomials: each of q times the cubic ones.
    shifted = null[:, _SHIFTS]
    first, second = np.einsum("fi,kimr->fkmr", _FORMS, shifted)
    vectors = np.linalg.eig(np.linalg.pinv(first) @ second)[1]
    monomials = (shifted @ vectors[:, None]).transpose(0, 3, 2, 1)
    largest = np.abs(monomials).max(axis=3).argmax(axis=2)
    roots = np.take_along_axis(monomials, largest[..., None, None], axis=2)[:, :, 0]
    pivots = np.take_along_axis(roots, np.abs(roots).argmax(axis=2)[..., None], axis=2)
    return unit(roots / pivots)

"""Gaussian quadrature rules."""

import functools

import numpy as np
import scipy.special
from torch import Tensor


@functools.lru_cache(maxsize=512)
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` nodes and weights on [0, 1]. They are shared, so do not write to them."""
    nodes, weights = scipy.special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


_hermite_rule = functools.cache(np.polynomial.hermite_e.hermegauss)


def gauss_hermite(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """`count` nodes and weights for the mean over a standard normal, with the dtype and device of `like`."""
    nodes, weights = _hermite_rule(count)
    return like.new_tensor(nodes), like.new_tensor(weights / weights.sum())

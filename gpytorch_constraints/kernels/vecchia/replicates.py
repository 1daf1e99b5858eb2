"""Noisy measurements at one point, replaced by their weighted mean. They would crowd out all other neighbours."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Replicates:
    """Which of `n` points are equal.

    Attributes:
        first: The first row at each of the `k` distinct points, in increasing order.
        group: For each row, the number of its point.
    """

    first: Tensor
    group: Tensor

    @classmethod
    def of(cls, X: Tensor) -> "Replicates | None":
        """Those among `n x d` points, if there are any."""
        points = X.detach().cpu().numpy()
        order = np.lexsort(points.T)
        is_new = np.concatenate([[True], np.diff(points[order], axis=0).any(1)])
        if is_new.all():
            return None
        leaders = np.empty_like(order)
        leaders[order] = order[is_new][is_new.cumsum() - 1]
        return cls(*(torch.from_numpy(each).to(X.device) for each in np.unique(leaders, return_inverse=True)))

    def merged(self, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `k` means of `n` values, their noise variances, and the log density of the values given the means."""
        zeros = values.new_zeros(len(self.first))
        variances = 1 / zeros.index_add(0, self.group, 1 / noise)
        means = variances * zeros.index_add(0, self.group, values / noise)
        scatter = (values - means[self.group]).square() / noise + (2 * math.pi * noise).log()
        return means, variances, ((2 * math.pi * variances).log().sum() - scatter.sum()) / 2

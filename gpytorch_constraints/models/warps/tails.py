"""Noticing a mean that a warp's long tail has drawn away from the bulk of the distribution."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.exceptions import ApproximationWarning

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# Of the step in the outcome from one standard deviation below the centre of the warped data.
_NEGLIGIBLE = 1e-3


@torch.no_grad()
def warn_if_tail_dominates(
    mean: Tensor, quantile: Callable[[Tensor], Tensor], unwarp: Callable[[Tensor], Tensor]
) -> None:
    """Warn if a `mean` lies outside its 95% interval, or far from the median and outside the quartiles."""
    lowest, low, median, high, highest = quantile(mean.new_tensor(_LEVELS))
    step = unwarp(torch.zeros_like(mean)) - unwarp(-torch.ones_like(mean))
    is_outside = torch.maximum(lowest - mean, mean - highest) > _NEGLIGIBLE * step
    is_far = is_outside | (((mean < low) | (mean > high)) & ((mean - median).abs() > step))
    if is_far.any():
        warn(
            f"At {int(is_far.sum())} point(s) the mean lies far from most of the distribution, since outcome_transform "
            "stretches a few unlikely values enormously. Use the median, quantile(0.5), as the prediction there.",
            ApproximationWarning,
        )

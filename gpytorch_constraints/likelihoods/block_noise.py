"""Gaussian noise with one level for each block of tagged rows."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import MultitaskHomoskedasticNoise
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_constraints._utils.checks import as_float_tensor, as_integer
from gpytorch_constraints._utils.priors import log_positive
from gpytorch_constraints.likelihoods.interval import as_number
from gpytorch_constraints.operators.tags import read_tags, select


class BlockNoiseLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise whose variance depends on the tag in the last input column.

    It reads the tags from the inputs, so pass them: `mll(output, y, X)` for an exact model,
    `elbo(output, y, X=X)` for a variational one, and `likelihood(model(X_new), X_new)`.

    Args:
        num_blocks: How many tags there are.
        fixed: The variances that are known, by tag: `{1: 1e-8}` for an equation that holds exactly.
        noise_prior: A prior on the `num_blocks` variances.
        noise_constraint: The default learns their logarithms, with no floor, so any units will do.
            They start at 1: set `noise` to a first guess in the units of the data.
        batch_shape: That of the learned variances.
    """

    def __init__(
        self,
        num_blocks: int,
        *,
        fixed: Mapping[int, float] | None = None,
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
        batch_shape: tuple[int, ...] = (),
    ) -> None:
        num_blocks = as_integer(num_blocks, "num_blocks", 1)
        if not isinstance(fixed, Mapping | None):
            raise TypeError(f"fixed must map tags to variances, as in {{1: 1e-8}}, not {fixed!r}.")
        known = {
            as_integer(tag, "Each key of fixed"): as_number(value, f"fixed[{tag}]")
            for tag, value in (fixed or {}).items()
        }
        for tag, value in known.items():
            if tag >= num_blocks or not 0 <= value < math.inf:
                raise ValueError(
                    f"fixed must map tags from 0 to {num_blocks - 1} to finite variances of at least 0, "
                    f"but it has {tag}: {value}."
                )
        if noise_constraint is None:
            noise_constraint = log_positive()
        super().__init__(
            MultitaskHomoskedasticNoise(num_blocks, noise_prior, noise_constraint, torch.Size(batch_shape))
        )
        self.num_blocks, self.fixed = num_blocks, known

    @property
    def noise(self) -> Tensor:
        """The `batch x num_blocks` variances. OutputSpec them leaves the fixed ones as they are."""
        noise = self.noise_covar.noise.clone()
        for tag, value in self.fixed.items():
            noise[..., tag] = value
        return noise

    @noise.setter
    def noise(self, value: Any) -> None:
        raw = self.noise_covar.raw_noise
        value = as_float_tensor(value, "noise").to(raw)
        message = f"noise must be one positive variance, or {self.num_blocks}, not {value.tolist()}."
        try:
            value = value.expand_as(raw).clone()
        except RuntimeError:
            raise ValueError(message) from None
        for tag in self.fixed:  # these entries are not used, and may be 0
            value[..., tag] = value[..., tag].where(value[..., tag] != 0, 1.0)
        if not (value.isfinite() & (value > 0)).all():
            raise ValueError(message)
        self.noise_covar.noise = value

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> DiagLinearOperator:
        if kwargs.get("noise") is not None:
            return DiagLinearOperator(kwargs["noise"])
        X = kwargs.get("X", params[0] if params else None)
        X = X[0] if isinstance(X, list | tuple) else X
        if not isinstance(X, Tensor):
            raise ValueError(
                "BlockNoiseLikelihood needs the tagged inputs: write mll(output, y, X), "
                "elbo(output, y, X=X) or likelihood(model(X), X)."
            )
        tags = read_tags(X, self.num_blocks)
        if tags.shape[-1] != base_shape[-1]:
            raise ValueError(f"X has {tags.shape[-1]} rows, but the distribution has {base_shape[-1]}.")
        return DiagLinearOperator(select(self.noise, tags, -1))

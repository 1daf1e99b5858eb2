"""A kernel over any family of functions, such as solutions of an equation (survey section 6.4)."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from gpytorch_constraints._utils.checks import Table, as_float_tensor, first_row, require_finite
from gpytorch_constraints._utils.priors import add_normal_parameter, log_positive
from gpytorch_constraints.bases import Basis
from gpytorch_constraints.bases.function import FunctionBasis
from gpytorch_constraints.bases.solutions import HelmholtzBasis, SolutionBasis
from gpytorch_constraints.domains.base import DomainLike
from gpytorch_constraints.kernels.base.low_rank import LowRankKernel


class MercerKernel(LowRankKernel):
    """`φ(x)ᵀ Σ φ(x')`. Every draw obeys each linear, homogeneous condition that all the functions `φ` obey.

    By default `Σ` is diagonal and learned: one variance for each function. For the ready solution bases it has
    one variance and a rate at which that falls with roughness, and one variance for each source.

    Args:
        basis: A `Basis`, or a torch function from `... x n x d` points to `... x n x m` values.
        domain: Where that function is defined. A `Basis` has its own.
        covariance: A fixed `Σ`: `m x m`, or its `m` diagonal values. It may be singular.
        active_dims: The `d` columns of the data that the basis sees. The default is all of them.

    Example:
        >>> kernel = MercerKernel(HarmonicBasis(Ball([0, 0], 1), sources=[[0.2, 0.1]]))
    """

    def __init__(
        self,
        basis: Basis | Callable[[Tensor], Tensor],
        domain: DomainLike | None = None,
        *,
        covariance: Table | None = None,
        active_dims: Sequence[int] | Tensor | None = None,
    ) -> None:
        if not callable(basis):
            raise TypeError(f"basis must be a Basis or a function of X, not {basis!r}.")
        if isinstance(basis, Basis) != (domain is None):
            raise ValueError(
                "Give domain= with a plain function, and leave it out with a Basis, which has one."
            )
        super().__init__(cast(Basis, basis) if domain is None else FunctionBasis(basis, domain), active_dims)
        self.is_learned = covariance is None
        if not self.is_learned:
            self.register_buffer("root", _root(covariance, self.basis.size))
            return
        count = 1 + len(basis.sources) if isinstance(basis, SolutionBasis) else self.basis.size
        self.register_parameter("raw_variances", torch.nn.Parameter(torch.zeros(count)))
        self.register_constraint("raw_variances", log_positive())
        if isinstance(basis, SolutionBasis) and basis.levels.any():
            add_normal_parameter(self, "log_decay", torch.full((1,), math.log(0.5)), 1.0)

    @property
    def variances(self) -> Tensor:
        """The prior variance of each of the `m` weights, in float64."""
        if not self.is_learned:
            return self.root.double().square().sum(-1)
        own = self.raw_variances.double().exp()
        if not isinstance(self.basis, SolutionBasis):
            return own
        decay = self.log_decay.double().exp() if hasattr(self, "log_decay") else 0.0
        shares = (-decay * self.basis.levels).clamp_min(-200).softmax(-1)
        return torch.cat([own[0] * shares, own[1:]])

    def weigh(self, values: Tensor) -> Tensor:
        return values * self.variances.sqrt().to(values) if self.is_learned else values @ self.root.to(values)

    @torch.no_grad()
    def _probe(self) -> Tensor:
        like = self.raw_variances if self.is_learned else self.root
        return self.basis(self.domain.sample(256 + 2 * self.basis.size, seed=0).to(like)).double()

    @torch.no_grad()
    def suggested(self, scale: Tensor) -> Tensor:
        """Values of `raw_variances` with which draws have a size of about `scale`.

        :meta private:
        """
        sizes = self._probe().square().mean(0)
        if isinstance(self.basis, SolutionBasis):
            sizes = torch.cat([sizes.new_ones(1), sizes[len(self.basis.levels) :]])
        return (scale**2 / (len(sizes) * sizes.where(sizes > 0, 1.0))).log()

    @cached_property
    def holds_constants(self) -> bool:
        if isinstance(self.basis, SolutionBasis):
            return not isinstance(self.basis, HelmholtzBasis)
        # Of a user's functions nothing is known but their span.
        values = self._probe() if self.is_learned else self.weigh(self._probe())
        values = torch.nn.functional.normalize(values.cpu(), dim=0, eps=1e-300)
        ones = torch.ones_like(values[:, :1])
        fitted = values @ torch.linalg.lstsq(values, ones, rcond=1e-10, driver="gelsd").solution
        return bool((fitted - ones).abs().max() < 1e-12)

    def describe(self) -> list[str]:
        return [f"the function is a sum of the {self.basis.size} functions of its basis"]


def _root(given: Any, m: int) -> Tensor:
    """`R` with `R Rᵀ = given`. Each weight keeps its digits, whatever its size."""
    covariance = as_float_tensor(given, "covariance").detach()
    if covariance.shape not in ((m,), (m, m)):
        raise ValueError(
            f"covariance must be {m} x {m}, or {m} variances, but its shape is {tuple(covariance.shape)}."
        )
    require_finite(covariance, "covariance")
    tolerance = 100 * m * torch.finfo(covariance.dtype).eps
    covariance = (covariance.diag() if covariance.ndim == 1 else covariance).double()
    if (negative := covariance.diagonal() < 0).any():
        raise ValueError(f"covariance has a negative variance in row {first_row(negative)}.")
    scale = covariance.diagonal().sqrt()
    unit = scale.where(scale > 0, 1.0)
    correlation = covariance / unit / unit[:, None]
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] < -tolerance or (correlation - correlation.T).abs().max() > tolerance:
        raise ValueError("covariance must be symmetric and positive semi-definite, such as A @ A.T.")
    return scale[:, None] * vectors * values.clamp_min(0).sqrt()

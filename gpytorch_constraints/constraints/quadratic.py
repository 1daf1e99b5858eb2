"""Quadratic equalities across the outputs, such as unit length or a fixed distance."""

import torch

from gpytorch_constraints._utils.checks import Indices, Table, as_float_tensor, require_finite
from gpytorch_constraints.constraints.fields import FieldConstraint
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import InfeasibleError
from gpytorch_constraints.operators.matrices import Matrix


class QuadraticEquality(FieldConstraint):
    """`f(x)ᵀ Q f(x) = b` at every point, for the vector `f` of the outputs.

    Every draw obeys it, and so does `mode`. The mean is the average of the draws, so it misses `b` by the trace
    of `Q` times their covariance: the mean of a unit vector is shorter where the direction is less certain.

    Args:
        Q: `m x m`, or `k x m x m` for several equalities. It may be singular or indefinite.
        b: A number, or `k` of them.
        output: The columns of Y that those of `Q` stand for. The default is all.

    Example:
        >>> unit_length = QuadraticEquality(torch.eye(3), 1)
    """

    def __init__(self, Q: Table, b: Table | float, *, output: Indices | None = None) -> None:
        super().__init__(output=output)
        forms = as_float_tensor(Q, "Q").detach().to("cpu", torch.float64)
        values = as_float_tensor(b, "b").detach().to("cpu", torch.float64).reshape(-1)
        if forms.ndim not in (2, 3) or forms.shape[-1] != forms.shape[-2] or forms.numel() == 0:
            raise ValueError(f"Q must be m x m, or k x m x m, but its shape is {tuple(forms.shape)}.")
        require_finite(forms, "Q")
        require_finite(values, "b")
        self.Q = ((forms + forms.mT) / 2).reshape(-1, *forms.shape[-2:])
        if len(values) not in (1, len(self.Q)):
            raise ValueError(f"b must be one number, or one for each of the {len(self.Q)} matrices in Q.")
        self.b = values.expand(len(self.Q)).clone()
        for form, value in zip(self.Q, self.b.tolist(), strict=True):
            _require_surface(form, value)

    @property
    def used(self) -> torch.Tensor:
        """Whether each column of `Q` has an entry.

        :meta private:
        """
        return self.Q.any(0).any(0)

    def columns(self, m: int) -> tuple[int, ...]:
        return tuple(j for j, used in zip(super().columns(m), self.used, strict=True) if used)

    def system(self, d: int) -> tuple[Matrix, list[float]]:
        """It has no linear rows.

        :meta private:
        """
        return (), []

    def validate(self, domain: Domain, num_outputs: int) -> None:
        super().validate(domain, num_outputs)
        if (count := len(super().columns(num_outputs))) != self.Q.shape[-1]:
            raise ValueError(
                f"{self}: Q has {self.Q.shape[-1]} column(s) for {count} output(s). Give one for each, or name "
                "its columns of train_Y with output=."
            )

    def _arguments(self) -> list[str]:
        shape = " x ".join(map(str, self.Q.shape[len(self.Q) == 1 :]))
        values = ", ".join(f"{value:.6g}" for value in self.b.tolist())
        return [f"Q=<{shape}>", f"b={values}" if len(self.b) == 1 else f"b=[{values}]"]


def _require_surface(Q: torch.Tensor, b: float) -> None:
    """Raise unless `yᵀ Q y = b` is a curved surface in two or more outputs."""
    if int(Q.any(0).sum()) < 2:
        raise ValueError("Q must tie two or more outputs. Check it for rows of zeros.")
    size = Q.diagonal().abs().sqrt()
    size = size.where(size > 0, 1)  # so that the units of an output do not decide what counts as zero
    values = torch.linalg.eigvalsh(Q / size / size[:, None])
    rises, falls = (bool((sign * values > 1e-6 * values.abs().max()).any()) for sign in (1, -1))
    if (b > 0 and not rises) or (b < 0 and not falls):
        raise InfeasibleError(
            f"No vector y has yᵀ Q y = {b:g}, since that form never has this sign. Check Q and b."
        )
    if b == 0 and not (rises and falls):
        raise ValueError("With a semi-definite Q, yᵀ Q y = 0 says that Q y = 0. Use LinearEquality(Q, 0).")

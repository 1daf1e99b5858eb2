"""A warp of one input that runs from linear to logarithmic, for inputs that span several decades."""

import itertools
from collections.abc import Iterator

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from gpytorch_constraints._utils.priors import add_normal_parameter
from gpytorch_constraints.bases.warps import mirrored
from gpytorch_constraints.kernels.calculus.derivative_rules import RULES, partials_of
from gpytorch_constraints.kernels.calculus.partials import Combination, Pairs, Partials, times
from gpytorch_constraints.operators.autodiff import Orders

_STRONGEST = 34.0  # about 15 decades, which is all that float64 resolves within one range
_MOST_VALUES = 512
_PENALTY = 0.4  # in log likelihood, for each unit of strength


def _size(strength: Tensor) -> Tensor:
    return (strength.square() + 1e-8).sqrt().clamp_max(_STRONGEST)


def asinh_warp(t: Tensor, strength: Tensor) -> Tensor:
    """`asinh(t sinh(strength)) / strength`: smooth and increasing on the whole line, with 0 and 1 fixed.

    A strength of 0 gives the identity. A large one is linear up to about `exp(-strength)` and logarithmic from
    there on, so that zero is an ordinary value. A negative one is the mirror image, which stretches the upper end.
    """
    size = _size(strength)
    return mirrored((mirrored(t, strength) * size.sinh()).asinh() / size, strength)


def asinh_unwarp(v: Tensor, strength: Tensor) -> Tensor:
    """The inverse of `asinh_warp`."""
    size = _size(strength)
    return mirrored((mirrored(v, strength) * size).sinh() / size.sinh(), strength)


def _derivatives(t: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second derivatives of `asinh_warp` in `t`."""
    size = _size(strength)
    rate = size.sinh()
    z = mirrored(t, strength) * rate
    first = rate / size * (1 + z.square()).rsqrt()
    return first, torch.where(strength < 0, first, -first) * rate * z / (1 + z.square())


@torch.no_grad()
def design_strength(x: Tensor) -> Tensor:
    """The strength under which the distinct values in `x` are most likely a uniform sample of their range.

    Experimenters space their settings evenly on the scale on which they expect a response. A penalty keeps
    the strength at 0 for designs that are uneven only by chance.
    """
    values = x.detach().cpu().unique()
    if len(values) < 3:
        return x.new_zeros(())
    inner = ((values - values[0]) / (values[-1] - values[0]))[1:-1]
    inner = inner[torch.linspace(0, len(inner) - 1, min(len(inner), _MOST_VALUES)).round().long()]
    strengths = torch.arange(-_STRONGEST, _STRONGEST + 0.1, 0.25, device="cpu").to(values)
    score = _derivatives(inner, strengths[:, None])[0].log().sum(-1) - _PENALTY * strengths.abs()
    return strengths[score.argmax()].to(x)


def add_strength_parameter(kernel: Kernel, centers: Tensor) -> None:
    """Register `warp_strength`, with a normal prior about the strengths that the design suggests."""
    add_normal_parameter(kernel, "warp_strength", centers, 1.2)
    kernel.warp_strength_prior.scale.add_(0.15 * centers.abs())


class InputWarpedKernel(Kernel):
    """A kernel that sees each input through a learned `asinh_warp`, which maps its range onto itself.

    Args:
        base_kernel: The kernel on the warped inputs.
        bounds: `2 x d`, the range of the data.
        strengths: `d` prior means of the strength.
    """

    bounds: Tensor

    def __init__(self, base_kernel: Kernel, bounds: Tensor, strengths: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("bounds", bounds.clone())
        add_strength_parameter(self, strengths)

    @property
    def lengthscale(self) -> Tensor:
        """That of `base_kernel`, which is an average over the range of a warped input."""
        return self.base_kernel.lengthscale

    def _unit(self, X: Tensor) -> Tensor:
        return (X - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def warp(self, X: Tensor) -> Tensor:
        """The `... x n x d` points that `base_kernel` sees."""
        warped = asinh_warp(self._unit(X), self.warp_strength[..., None, :])
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * warped

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        return to_dense(self.base_kernel(self.warp(x1), self.warp(x2), diag=diag))

    def chain_rule(self, X: Tensor, orders: Orders) -> Iterator[tuple[Tensor, Orders]]:
        """A derivative at `... x n x d` points, as `... x n` weights of derivatives in the warped inputs."""
        if max(orders) > 2:
            raise ValueError(f"The default kernel is too rough for a derivative of order {max(orders)}.")
        first, second = _derivatives(self._unit(X), self.warp_strength)
        second = second / (self.bounds[1] - self.bounds[0])
        choices = [
            [(first[..., axis] ** order, order), *[(second[..., axis], 1)] * (order == 2)]
            for axis, order in enumerate(orders)
        ]
        for choice in itertools.product(*choices):
            weights, inner = zip(*choice, strict=True)
            yield torch.stack(weights).prod(0), inner


class _WarpedPartials(Partials):
    """The derivatives of an `InputWarpedKernel`, from those of its base kernel at the warped points."""

    def __init__(self, kernel: InputWarpedKernel, pairs: Pairs) -> None:
        self.kernel, self.pairs = kernel, pairs
        self.inner = partials_of(
            kernel.base_kernel, Pairs(kernel.warp(pairs.X1), kernel.warp(pairs.X2), pairs.diag)
        )

    def require(self, orders: Orders) -> None:
        self.inner.require(orders)

    def __call__(self, left: Orders, right: Orders) -> Combination:
        if not any(left + right):
            return self.inner(left, right)
        pairs, rule = self.pairs, self.kernel.chain_rule
        return [
            (times(weight, down[..., None] * pairs.across(across)), matrix)
            for (down, first), (across, second) in itertools.product(
                rule(pairs.X1, left), rule(pairs.X2, right)
            )
            for weight, matrix in self.inner(first, second)
        ]


RULES[InputWarpedKernel] = _WarpedPartials

"""Conditions on the coefficients of a `PairBasis` under which a derivative is bounded everywhere.

A derivative along input j is a convex combination of its B-spline coefficients. For each of those, numbered t,
its least value over all the other inputs is at least a sum of minima, with one minimum for each term:

    f_j'[t] + Σ_k min_s f_jk'[t, s] + min_s a_j g'[s] + min_s h_j[s] ≥ bound.

So there are a few conditions for each input, and not exponentially many. They define a convex set, which is a
cone if the bounds are zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_constraints.bases.pairs import PairBasis, unit_splines

_ROUNDING = 1e-9  # the slack that a repair leaves, for functions of order one


@dataclass(frozen=True)
class DerivativeBound:
    """`sign` times the derivative of this `order` (1 or 2) along `input` of the unit box is at least `bound`.

    The bound of a second derivative must be 0.
    """

    input: int
    order: int
    sign: int
    bound: float = 0.0


@dataclass(frozen=True, eq=False)
class Derivatives:
    """What one kind of term adds to the conditions. There are `E` combinations of a term with a bound.

    Attributes:
        term: `E` numbers of terms.
        owner: `E` numbers of bounds.
        matrix: `... x E x s x T x k`, which maps a term's `k` coefficients to its entries.
    """

    term: Tensor
    owner: Tensor
    matrix: Tensor

    def __call__(self, coefficients: Tensor) -> Tensor:
        """`... x E x s x T x draws` entries from `... x terms x k x draws` coefficients."""
        # Unlike matmul, einsum does not copy the matrices for each of a batch of fantasy models.
        own = coefficients.index_select(-3, self.term)
        entries = torch.einsum("...ik,...kd->...id", self.matrix.flatten(-3, -2), own)
        return entries.unflatten(-2, self.matrix.shape[-3:-1])

    def transposed(self, entries: Tensor, terms: int) -> Tensor:
        """The adjoint of calling."""
        parts = self.matrix.flatten(-3, -2).mT @ entries.flatten(-3, -2)
        return parts.new_zeros(*parts.shape[:-3], terms, *parts.shape[-2:]).index_add_(-3, self.term, parts)

    def after(self, roots: Tensor) -> "Derivatives":
        """The same for coefficients that are `... x terms x k x r` matrices times `r` others."""
        return replace(self, matrix=self(roots))


def interior_polynomial(bounds: Sequence[DerivativeBound]) -> tuple[float, float] | None:
    """`(b, c)` such that `b u + c (u - 1/2)² / 2` meets the bounds on one input strictly, if any function does."""
    low = max((each.bound for each in bounds if each.order == 1 and each.sign > 0), default=-math.inf)
    high = min((-each.bound for each in bounds if each.order == 1 and each.sign < 0), default=math.inf)
    curvatures = {each.sign for each in bounds if each.order == 2}
    if low >= high or len(curvatures) > 1:
        return None
    room = min(high - low, 4.0)
    slope = min(max(0.0, low + room / 2), high - room / 2)
    return slope, sum(curvatures) * room / 2


class PairCone:
    """The coefficients of `basis` that meet `bounds`. Coefficients are `... x size x draws` float64 tensors.

    Args:
        basis: The functions.
        bounds: At least one. Those of each input must have an `interior_polynomial`.
        device: Of the coefficients.
        direction: `... x dim` slopes of the index, if the basis has one.

    Attributes:
        derivatives: For each kind of term that enters a condition.
        kinds: The place of each of those in `basis.shapes`.
        floor: `len(bounds) x 1 x 1`, the right sides of the conditions.
    """

    def __init__(
        self,
        basis: PairBasis,
        bounds: Sequence[DerivativeBound],
        device: torch.device,
        direction: Tensor | None = None,
    ) -> None:
        self.basis, self.bounds, m = basis, tuple(bounds), basis.resolution
        self._splines = unit_splines(m, device)
        rows = torch.stack([each.sign * self._rows(m, each.order, device) for each in bounds])
        self.floor = rows.new_tensor([each.bound for each in bounds])[:, None, None]
        inputs = torch.tensor([each.input for each in bounds], device=device)
        owners, coarse = torch.arange(len(bounds), device=device), basis.pair_resolution
        eye = refine = torch.eye(coarse, dtype=rows.dtype, device=device)
        if coarse < m:  # a pair term's splines are splines on the main effects' knots too
            nodes = self._splines.nodes
            refine = torch.linalg.solve(self._splines(nodes), unit_splines(coarse, device)(nodes))

        found = [
            (term, owner, pair.index(each.input))
            for owner, each in enumerate(bounds)
            for term, pair in enumerate(basis.pairs)
            if each.input in pair
        ]
        term, owner, side = torch.tensor(found, dtype=torch.long, device=device).reshape(-1, 3).T
        along_first = (rows @ refine)[owner, :, None, :, None] * eye[:, None, :]
        paired = torch.where(side[:, None, None, None, None] == 0, along_first, along_first.mT)
        paired = paired.flatten(-2).transpose(1, 2).contiguous()

        self.derivatives = [Derivatives(inputs, owners, rows[:, None]), Derivatives(term, owner, paired)]
        self.kinds = [0, 1]

        # The other two kinds add the same minimum to every condition of a bound, so their T is 1 and broadcasts.
        if basis.index_resolution and direction is not None:
            matrices = [
                (each.sign * direction[..., each.input] ** each.order)[..., None, None, None]
                * self._rows(basis.index_resolution, each.order, device)[:, None]
                for each in bounds
            ]
            self.derivatives.append(Derivatives(0 * owners, owners, torch.stack(matrices, -4)))
            self.kinds.append(2)
        sloped = [
            (basis.varying.index(each.input), owner, each.sign)
            for owner, each in enumerate(bounds)
            if each.order == 1 and each.input in basis.varying
        ]
        if sloped:
            term, owner, sign = torch.tensor(sloped, device=device).T
            eye = torch.eye(basis.anchors, dtype=rows.dtype, device=device)
            self.derivatives.append(Derivatives(term, owner, sign[:, None, None, None] * eye[:, None]))
            self.kinds.append(3)

    def entries(self, coefficients: Tensor) -> list[Tensor]:
        """The `... x E x s x T x draws` values, for each of `derivatives`, whose minima over `s` are summed."""
        parts = self.basis.split(coefficients)
        return [each(parts[kind]) for each, kind in zip(self.derivatives, self.kinds, strict=True)]

    @staticmethod
    def _rows(size: int, order: int, device: torch.device) -> Tensor:
        """`(size - 1) x size`. A second derivative has one coefficient fewer, and repeats its last."""
        rows = unit_splines(size, device).derivatives[order]
        return torch.cat([rows, rows[-1:].expand(order - 1, -1)])

    def total(self, parts: Sequence[Tensor]) -> Tensor:
        """For each condition, the sum of the `... x E x T x draws` parts of each kind of term."""
        total = parts[0]
        for derivatives, part in zip(self.derivatives[1:], parts[1:], strict=True):
            total = total.index_add(
                -3, derivatives.owner, part.expand(*total.shape[:-3], -1, *total.shape[-2:])
            )
        return total

    def slack(self, coefficients: Tensor) -> Tensor:
        """`... x len(bounds) x (resolution - 1) x draws`, negative where a condition fails."""
        return self.total([values.amin(-3) for values in self.entries(coefficients)]) - self.floor

    def repair(self, coefficients: Tensor, weights: Tensor | None = None) -> Tensor:
        """Coefficients that meet every condition, differentiably. This is for closing small gaps.

        An input with one bound on its slope has its main effect steepened by what is missing. For any others,
        the function is mixed with a polynomial that meets all the bounds strictly.

        Args:
            coefficients: Left as they are if they meet the conditions.
            weights: `... x size` means of the basis over the data. The function keeps its mean there.
        """
        slack, repaired = self.slack(coefficients) - _ROUNDING, coefficients
        inputs = [each.input for each in self.bounds]
        simple = [
            i for i, each in enumerate(self.bounds) if each.order == 1 and inputs.count(each.input) == 1
        ]
        if simple:
            signs = slack.new_tensor([self.bounds[i].sign for i in simple])[:, None, None]
            steps = signs * (-slack[..., simple, :, :]).relu() * self._splines.nodes.diff()[:, None]
            rises = torch.nn.functional.pad(steps.cumsum(-2), (0, 0, 1, 0))
            mains, *others = self.basis.split(coefficients)
            mains = mains.index_add(-3, self.derivatives[0].term[simple], rises)
            repaired = torch.cat([part.flatten(-3, -2) for part in (mains, *others)], -2)
        if rest := [i for i in range(len(inputs)) if i not in simple]:
            interior = self._interior().expand(*coefficients.shape[:-1], 1)
            gap, room = (-slack[..., rest, :, :]).relu(), self.slack(interior)[..., rest, :, :] - _ROUNDING
            repaired = repaired.lerp(interior, (gap / (gap + room)).amax((-3, -2))[..., None, :])
        if weights is None:
            return repaired
        # The B-splines of one main effect sum to one, so they can carry a constant.
        first = torch.arange(self.basis.size, device=slack.device)[:, None] < self.basis.resolution
        return repaired + first * (weights[..., None, :] @ (coefficients - repaired))

    def _interior(self) -> Tensor:
        splines, mains = self._splines, []
        parabola = splines.modes[:, 1] / (splines.derivatives[2] @ splines.modes[:, 1]).mean()
        for j in range(self.basis.dim):
            found = interior_polynomial([each for each in self.bounds if each.input == j])
            if found is None:
                raise ValueError(f"No function meets the bounds on the derivatives along input {j} strictly.")
            mains.append(found[0] * splines.nodes + found[1] * parabola)
        flat = torch.cat(mains)
        return torch.nn.functional.pad(flat, (0, self.basis.size - len(flat)))[:, None]

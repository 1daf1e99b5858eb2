"""The prior of a variational model, as features with independent weights, and the map of those into the shapes.

The function is a sum of spline main effects, products of pairs of them, a spline of one linear index, slopes that vary
with the unconstrained inputs, and Fourier features of those inputs. `bases.pair_cone` has the conditions under which it
keeps its shapes.
"""

import itertools
import math
from typing import cast

import gpytorch
import torch
from torch import Tensor
from torch.nn import Parameter

from gpytorch_constraints._utils.random import normals
from gpytorch_constraints.bases.pair_cone import PairCone
from gpytorch_constraints.bases.pairs import PairBasis, unit_splines
from gpytorch_constraints.bases.warps import warp_input
from gpytorch_constraints.domains.box import Box
from gpytorch_constraints.models.variational.ridges import Ridges
from gpytorch_constraints.models.variational.shapes import Shapes

_PAIR_WEIGHTS = 300  # in all, which sets how many functions of each input enter a pair
_MOST_PAIRS = 1000
_INDEX_RESOLUTION, _INDEX_REACH = 16, 3.2  # splines; standard deviations of the index to either end of them
_WAVES, _ANCHORS = 48, 12  # frequencies; coefficients of a varying slope
_MARGIN = 1e-8  # more than the slack that `PairCone.repair` asks for
_DECAY = 1.2  # the power of its rank with which the prior deviation of a spline function falls


class ShapedFeatures(gpytorch.Module):
    """Features of points in `box`, and the prior deviation of each weight, both with learned hyperparameters."""

    def __init__(self, shapes: Shapes, box: Box) -> None:
        super().__init__()
        d, self.shapes = box.dim, shapes
        # Without pair terms between them, inputs that are each convex are jointly so. They interact in the mean.
        self.ridges = torch.nn.ModuleList(Ridges(dims, shapes.derivatives) for dims in shapes.joint)
        pairs = [
            pair
            for pair in itertools.combinations(range(d), 2)
            if not any({*pair} <= {*dims} for dims in shapes.joint)
        ]
        pairs = pairs if len(pairs) <= _MOST_PAIRS else []
        resolution = 20 if d == 1 else 12 if d <= 4 else 10 if d <= 12 else 6
        self.rank = min(max(math.isqrt(_PAIR_WEIGHTS // max(len(pairs), 1)), 1), resolution - 1)
        # A shift needs a tight bound on the function, which an index or waves would spoil.
        has_index = d > 2 and not (shapes.joint or shapes.shifted)
        free = [j for j in range(d) if all(each.input != j for each in shapes.derivatives)]
        self.free = free if len(free) > 1 and not shapes.shifted else []
        varying = [j for j in range(d) if j not in free and self.free]
        self.basis = PairBasis(d, resolution, pairs, _INDEX_RESOLUTION * has_index, varying, _ANCHORS)
        # A warp of an input keeps the sign of its slope, and nothing more.
        rigid = {each.input for each in shapes.derivatives if each.order > 1 or each.bound}
        trend = [
            sum(each.sign for each in shapes.derivatives if (each.input, each.order) == (j, 1))
            for j in range(d)
        ]

        self._box = box
        self.register_buffer("warped", torch.tensor([j not in rigid for j in range(d)]), persistent=False)
        self.register_buffer(
            "pairs", torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T, persistent=False
        )
        self.frequencies = Parameter(
            normals(len(self.free), _WAVES * bool(self.free), seed=0, like=torch.zeros(0))
        )
        self.anchors = Parameter(normals(len(self.free), _ANCHORS, seed=1, like=self.frequencies))
        self.log_varying_amplitudes = Parameter(torch.zeros(len(varying)))
        self.mean_module, self.log_scale = gpytorch.means.ConstantMean(), Parameter(torch.zeros(()))
        self.log_amplitudes, self.log_roughness = Parameter(torch.zeros(d)), Parameter(torch.zeros(d))
        self.log_interactions, self.bends = Parameter(torch.zeros(len(pairs))), Parameter(torch.zeros(d))
        self.direction = Parameter(torch.tensor(trend) + 0.1)
        self.log_index_amplitude, self.log_wave_amplitude = (
            Parameter(torch.zeros(())),
            Parameter(torch.zeros(())),
        )

    @property
    def constant(self) -> Tensor:
        return self.mean_module.constant

    def _unit(self, X: Tensor) -> Tensor:
        lower, upper = self._box.bounds.to(X.device)
        return ((X.double() - lower) / (upper - lower)).clamp(0, 1)

    def mean(self, X: Tensor) -> Tensor:
        """The `... x n` prior mean, which has the shapes itself."""
        level = self.constant.expand(X.shape[:-1])
        return sum((each(self._unit(X).to(level)) for each in self.ridges), level)

    @property
    def sizes(self) -> list[int]:
        """The numbers of weights of main effects, pairs, the index, varying slopes, the waves and the constant."""
        basis = self.basis
        shaped = [
            basis.dim * (basis.resolution - 1),
            len(basis.pairs) * self.rank**2,
            max(basis.index_resolution - 1, 0),
        ]
        return [*shaped, len(basis.varying) * _ANCHORS, 2 * self.frequencies.shape[1], 1]

    def deviations(self) -> Tensor:
        """The prior's, one for each weight."""
        like, d = self.log_amplitudes, self.basis.dim
        ranks = (
            torch.arange(1, max(self.basis.resolution, _INDEX_RESOLUTION), device=like.device).to(like).log()
        )
        falling = (self.log_roughness[:, None] - _DECAY) * ranks[: self.basis.resolution - 1]
        first, second = (falling[side, : self.rank] for side in self.get_buffer("pairs"))
        pairs = self.log_interactions[:, None, None] + first[:, :, None] + second[:, None, :]
        parts = [
            (self.log_amplitudes[:, None] + falling).flatten() - math.log(d) / 2,
            pairs.flatten() - math.log(d) / 2 - 0.7,
            self.log_index_amplitude - 0.7 - _DECAY * ranks[: self.sizes[2]],
            self.log_varying_amplitudes.repeat_interleave(_ANCHORS),
            (self.log_wave_amplitude - math.log(_WAVES) / 2).expand(self.sizes[4]),
            like.new_zeros(1),
        ]
        return (self.log_scale + torch.cat(parts)).exp()

    def _slopes_of_index(self) -> Tensor:
        direction = self.direction.double()
        return 12**0.5 / (2 * _INDEX_REACH) * direction / (direction.square().sum() + 1e-12).sqrt()

    def forward(self, X: Tensor) -> Tensor:
        """`... x n x sum(sizes)` values at `... x n x d` points, of which those outside the box are moved to its edge."""
        unit = self._unit(X)
        unit = warp_input(unit, 2 * self.bends.double(), tails=False).where(self.get_buffer("warped"), unit)
        splines, dtype = unit_splines(self.basis.resolution, X.device), self.constant.dtype
        modes = (splines.cubes(unit) @ (splines.from_cubes @ splines.modes)).to(dtype)
        first, second = (modes[..., : self.rank].index_select(-2, side) for side in self.get_buffer("pairs"))
        parts = [modes.flatten(-2), (first[..., None] * second[..., None, :]).flatten(-3)]
        if self.basis.index_resolution:
            along, index = (
                unit_splines(_INDEX_RESOLUTION, X.device),
                0.5 + (unit - 0.5) @ self._slopes_of_index(),
            )
            parts.append(((along(index) + along.tails(index)) @ along.modes).to(dtype))
        centred = (unit - 0.5).to(dtype)
        shares = (4 * centred[..., self.free] @ self.anchors).softmax(-1)
        parts.append((centred[..., list(self.basis.varying), None] * shares[..., None, :]).flatten(-2))
        phases = centred[..., self.free] @ self.frequencies * (5 / max(len(self.free), 1) ** 0.5)
        return torch.cat([*parts, phases.cos(), phases.sin(), torch.ones_like(modes[..., :1, 0])], -1)

    def cone(self) -> PairCone:
        direction = self._slopes_of_index() if self.basis.index_resolution else None
        return PairCone(self.basis, self.shapes.derivatives, self.constant.device, direction)

    def blocks(self) -> list[Tensor]:
        """For each kind of term, the matrix that turns the weights of a term into its coefficients."""
        device = self.constant.device
        modes = unit_splines(self.basis.resolution, device).modes
        low, eye = modes[:, : self.rank], modes.new_ones(_ANCHORS).diag()
        index = unit_splines(_INDEX_RESOLUTION, device).modes[: self.basis.index_resolution, : self.sizes[2]]
        return [modes, (low[:, None, :, None] * low[None, :, None, :]).flatten(2).flatten(0, 1), index, eye]

    def coefficients(self, weights: Tensor) -> Tensor:
        """Those of `basis`, from `sum(sizes) x draws` float64 weights."""
        terms = zip(self.blocks(), self.basis.shapes, weights.split(self.sizes), strict=False)
        return torch.cat(
            [
                (block @ part.reshape(count, block.shape[1], weights.shape[1])).flatten(0, 1)
                for block, (count, _), part in terms
            ]
        )

    def feasible(self, weights: Tensor) -> Tensor:
        """`sum(sizes) x draws` float64 weights, changed so that they meet the shapes, differentiably.

        A main effect is bent or steepened by what is missing. Weights that meet the shapes stay as they are.
        """
        if not self.shapes.derivatives:
            return weights
        cone = self.cone()
        coefficients = cone.repair(_bent(cone, self.coefficients(weights)))
        found = []
        for kind, (block, part) in enumerate(zip(self.blocks(), self.basis.split(coefficients), strict=True)):
            # A constant in a main effect is dropped, which leaves the mean of the function as it was.
            columns = torch.cat([block, block.new_ones(len(block), int(kind == 0))], 1)
            left_inverse = torch.linalg.solve_ex(columns.T @ columns, columns.T)[0][: block.shape[1]]
            found.append((left_inverse @ part).flatten(0, 1))
        waves, level = weights.split(self.sizes)[-2:]
        shaped = torch.cat([*found, waves, level])
        if self.shapes.shifted is None:
            return shaped
        sign, bound = self.shapes.shifted
        least = sum((sign * part).amin(1).sum(0) for part in self.basis.split(self.coefficients(shaped))[:2])
        ridges = sum(cast(Ridges, each).least(sign) for each in self.ridges)
        missing = bound - least - ridges - sign * (level + self.constant)
        return torch.cat([shaped[:-1], level + sign * missing.relu()])


def _bent(cone: PairCone, coefficients: Tensor) -> Tensor:
    """Coefficients that meet the curvatures, and then each single slope limit on a curved input by adding a line."""
    basis = cone.basis
    splines, curved = (
        unit_splines(basis.resolution, coefficients.device),
        {each.input for each in cone.bounds if each.order == 2},
    )
    second = splines.derivatives[2]
    integral = torch.linalg.solve_ex(second @ second.T, second)[0].T
    for order in (2, 1) if curved else ():
        missing, changes = (
            (_MARGIN - cone.slack(coefficients)).relu(),
            list(torch.zeros_like(basis.split(coefficients)[0])),
        )
        for each, gap in zip(cone.bounds, missing, strict=True):
            if each.order == order and each.input in curved:
                change = integral @ gap[:-1] if order == 2 else splines.nodes[:, None] * gap.amax(0)
                changes[each.input] = changes[each.input] + each.sign * change
        mains = torch.cat(changes)
        coefficients = coefficients + torch.nn.functional.pad(mains, (0, 0, 0, basis.size - len(mains)))
    return coefficients

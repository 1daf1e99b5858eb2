"""The points of a rectangle's boundary at which prescribed values jump, or give way to another condition.

No polynomial follows a solution there, but a mesh that shrinks geometrically towards the point does.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from gpytorch_constraints.collocation.jumps import find_jumps
from gpytorch_constraints.constraints.equations import Collocated
from gpytorch_constraints.domains import Box

_NEAR = 1e-7  # of a side: where its value at a corner is read
_NOTABLE = 1e-3  # of the range of the prescribed values


def singular_points(conditions: Sequence[Collocated], domain: Box, like: Tensor) -> list[list[float]]:
    """Those of one output, whose values on parts of the boundary these conditions prescribe."""
    (low, high), sides = domain.bounds.to(like), [(dim, end) for dim in (0, 1) for end in (0, 1)]

    def point(dim: int, end: int, shares: Tensor) -> Tensor:
        """`n x 1` shares of the way along input `dim`, on the side at one end of the other input."""
        X = low + shares * (high - low)
        X[:, 1 - dim] = (high if end else low)[1 - dim]
        return X

    def prescribed(dim: int, end: int, shares: Tensor, missing: float = torch.nan) -> Tensor:
        X = point(dim, end, shares)
        values = torch.full_like(X[:, 0], missing)
        for each in conditions:
            if each.where is not None and (inside := each.where.contains(X)).any():
                values[inside] = each.right_side(X[inside]).detach()
        return values

    shares = torch.linspace(_NEAR, 1 - _NEAR, 65, dtype=like.dtype, device=like.device)[:, None]
    # A side's own condition is read a little way from the corner, where it is the only one.
    table = torch.stack([prescribed(*side, shares) for side in sides]).reshape(2, 2, -1)
    if not len(known := table[table.isfinite()]):
        return []
    size = (known.max() - known.min()).item()
    found = [
        [domain.bounds[i, 0].item(), domain.bounds[k, 1].item()]
        for i in (0, 1)
        for k in (0, 1)
        if (table[0, k, -i] - table[1, i, -k]).abs() > _NOTABLE * size + 1e-12 * known.abs().max()
    ]
    elsewhere = 2 * known.abs().max().item() + 1
    for side in sides:
        jumps = find_jumps(partial(prescribed, *side, missing=elsewhere), Box(_NEAR, 1 - _NEAR), like)[0]
        found += [point(*side, like.new_tensor([[jump.position]]))[0].tolist() for jump in jumps]
    return found

"""Systems of ordinary differential equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from gpytorch_constraints.constraints.base import Constraint, describe_level
from gpytorch_constraints.constraints.equations import NonlinearEquation, Start, as_start
from gpytorch_constraints.constraints.priors import CoefficientPriors
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.operators import D, Output


class ODE(Constraint):
    """The system `dx/dt = function(t, x)`, where `t` is the one input and `x` holds all outputs.

    Args:
        function: Maps `k x 1` times and `k x m` states to their `k x m` rates, row by row, in torch. `fit` learns
            each `Parameter` that it uses, in place.
        priors: A distribution for some of those parameters, such as `{rate: LogNormal(0, 1)}`.
        start: A guess at the states, which matters for those that are never measured: `m` numbers or functions
            of X, of which any may be `None`.
        output: The outputs whose rates `function` returns, if not all. The others are unknown functions of time,
            such as a forcing.

    Example:
        >>> ODE(lambda t, x: torch.stack([x[:, 1], -x[:, 0].sin()], -1))
    """

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        *,
        priors: Mapping[Tensor, Distribution] | None = None,
        start: Start = None,
        output: int | Sequence[int] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must map t and x to dx/dt, but it is {function!r}.")
        super().__init__(output=output)
        self.function, self.start, self.priors = function, as_start(start), CoefficientPriors(priors)

    def validate(self, domain: Domain, num_outputs: int) -> None:
        super().validate(domain, num_outputs)
        if isinstance(self.start, tuple) and len(self.start) != num_outputs:
            raise ValueError(f"{self}: start has {len(self.start)} entries for {num_outputs} output(s).")
        if domain.dim != 1:
            raise ValueError(
                f"{self} needs time as the only input, but train_X has {domain.dim}. Write a system with more "
                "inputs as one Equation or NonlinearEquation for each line, with operators.Output."
            )

    def equations(self, num_outputs: int) -> list[NonlinearEquation]:
        """One equation for each rate.

        :meta private:
        """
        columns = self.output or range(num_outputs)
        return [_Rate(self, j, k, len(columns), num_outputs) for k, j in enumerate(columns)]

    def _arguments(self) -> list[str]:
        return [describe_level(self.function)]


@dataclass(frozen=True)
class _Residual:
    function: Callable[[Tensor, Tensor], Tensor]
    entry: int
    count: int

    def __call__(self, X: Tensor, slope: Tensor, *states: Tensor) -> Tensor:
        rates = self.function(X, torch.stack(states, -1))
        shape = tuple(getattr(rates, "shape", ()))
        if shape != (len(X), self.count) and (shape, self.count) != ((len(X),), 1):
            raise ValueError(
                f"The function of an ODE must return a k x {self.count} tensor of rates, but for k = {len(X)} it "
                f"gave {shape or type(rates).__name__}. Use torch.stack([...], -1)."
            )
        return slope - rates.reshape(len(X), -1)[:, self.entry]


class _Rate(NonlinearEquation):
    """One line of an `ODE`."""

    def __init__(self, system: ODE, column: int, entry: int, count: int, num_outputs: int) -> None:
        operators = [D(0) @ Output(column), *map(Output, range(num_outputs))]
        super().__init__(_Residual(system.function, entry, count), operators)
        self.start, self.priors, self._text = system.start, system.priors, f"rate {column} of {system}"

    def __repr__(self) -> str:
        return self._text

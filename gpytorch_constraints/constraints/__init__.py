"""Declarations of what is known about a function. How each is enforced is the model's business."""

from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.constraints.boundary import Dirichlet, Neumann, Periodic, Robin
from gpytorch_constraints.constraints.bounds import Bounded
from gpytorch_constraints.constraints.equations import Equation, NonlinearEquation
from gpytorch_constraints.constraints.fields import CurlFree, DivergenceFree, LinearEquality
from gpytorch_constraints.constraints.isotropic import Isotropic
from gpytorch_constraints.constraints.observed import Observed
from gpytorch_constraints.constraints.quadratic import QuadraticEquality
from gpytorch_constraints.constraints.shape import Concave, Convex, Decreasing, Increasing
from gpytorch_constraints.constraints.systems import ODE
from gpytorch_constraints.constraints.unimodal import Unimodal

__all__ = [
    "ODE",
    "Bounded",
    "Concave",
    "Constraint",
    "Convex",
    "CurlFree",
    "Decreasing",
    "Dirichlet",
    "DivergenceFree",
    "Equation",
    "Increasing",
    "Isotropic",
    "LinearEquality",
    "Neumann",
    "NonlinearEquation",
    "Observed",
    "Periodic",
    "QuadraticEquality",
    "Robin",
    "Unimodal",
]

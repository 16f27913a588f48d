"""`Domain`: the points at which training evaluates a callable, if other constraints confine it."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from ..utils.vectors import Operator


class Domain(ABC):
    """Some manifolds and sets. A callable's derivatives are those along the manifolds."""

    #: Whether it has any manifold.
    is_curved: bool

    @abstractmethod
    def within(self, x: Tensor, tangent: Operator | None = None) -> Tensor:
        """Return x itself if it is in the domain, and otherwise a point of it nearby.

        ``tangent`` is the orthogonal projector onto the directions in which x should move.
        """

    @abstractmethod
    def projected(self, x: Tensor) -> Tensor:
        """Return x projected once onto each set, as the callables may not be defined outside."""

    @abstractmethod
    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the component along the manifolds of a vector, or of each row of a matrix."""

    @abstractmethod
    def curvature(self, x: Tensor, gradient: Tensor, v: Tensor) -> Tensor:
        """Return what the manifolds add to a Hessian's product with v, given the plain gradient."""

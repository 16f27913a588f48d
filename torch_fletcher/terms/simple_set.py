"""The term of a `SimpleSet` in training. A solver has a `SlackTerm` in its place."""

from __future__ import annotations

from collections.abc import Sequence

from ..constraints.simple_set import SimpleSet
from .function import FunctionTerm
from .parameters import NamedParam


class SetTerm(FunctionTerm):
    """A `SimpleSet` on one parameter, for training, which projects and never differentiates it."""

    def __init__(self, given: SimpleSet, named_params: Sequence[NamedParam]) -> None:
        super().__init__(given.value, named_params, [named_params[0].param])
        self.given = given

    @property
    def label(self) -> str:
        return repr(self.given)

"""The term of a `PerSample`, which forms its Jacobian in time linear in the samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ..constraints.per_sample import PerSample
from ..errors import ConstraintError, is_refusal
from ..linalg.costs import require_fit
from ..linalg.formed import DenseJacobian, FormedJacobian
from ..utils.derivatives import jacobian, pull_back
from ..utils.transfers import upload_indices
from ..utils.vectors import Layout, PendingNorm, gaussian_like, magnitudes, norm
from .function import FunctionTerm
from .layer_factors import factored_jacobian, uses_of
from .term import name_of

# Up to this many entries, products with a matrix are faster than with its factors.
_SMALL_MATRIX = 2**22
# Evaluating and differentiating one more chunk takes about as long as this many backward passes.
_PASSES_PER_CHUNK = 4


class PerSampleTerm(FunctionTerm):
    """Forms J in the first of three ways that agrees with a random product on the whole graph.

    They are the factors of linear layers, chunks of the samples, and a backward pass for each row.
    """

    _function: PerSample
    _is_tested = False
    forms_own_rows = True

    @property
    def label(self) -> str:
        return name_of(self._function.function)

    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        """The first time, also require that two samples give the same rows beside two others."""
        if not self._is_tested and h.requires_grad:
            count = len(self._table)
            samples = self._table.new_tensor([0, count // 4, count - 1, count // 2])
            with torch.enable_grad():
                together = self._evaluate_samples(samples)[2:].flatten()
            self._require_same(together, self._evaluate_samples(samples[2:]).detach().flatten())
            self._is_tested = True
        super().require_attached(h, leaves)

    def forming_time(self, h: Tensor, rows: int) -> float:
        return self.graph_size(h).product * (1 + min(rows, self._table.shape[1]))

    def formed_rows(
        self, h: Tensor, leaves: Sequence[Tensor], layout: Layout, rows: Tensor
    ) -> FormedJacobian:
        noise = gaussian_like(h.detach())[places := upload_indices(rows, h.device)]

        def agrees(formed: FormedJacobian) -> bool:
            """Weigh each row by its inverse length, and an empty one as the shortest."""
            lengths = formed.row_lengths().to(noise)
            shortest = lengths.where(lengths > 0, math.inf).min().nan_to_num(1.0, 1.0)
            weights = noise / lengths.clamp_min(shortest)
            seed = torch.zeros_like(h).index_copy_(0, places, weights)
            size = PendingNorm(product := pull_back(h, leaves, layout, seed))
            error = PendingNorm(formed.vjp(weights.to(product)).sub_(product))
            return error.item() <= self.rounding.half * size.item()

        if uses := uses_of(h, leaves, len(self._table)):
            require_fit(len(rows), sum(use.entries for use in uses) // len(self._table))
            formed: FormedJacobian = factored_jacobian(
                h, uses, leaves, layout, self._table, *self._origins(rows)
            )
            if len(rows) * layout.size <= _SMALL_MATRIX:
                formed = DenseJacobian(formed.as_matrix())
            if agrees(formed):
                return formed
        require_fit(len(rows), layout.size)
        value, formed = self._by_chunks(h, leaves, layout, rows)
        if agrees(formed):
            return formed
        with torch.enable_grad():
            self._require_same(h[places], value)
        # Rounding can take a chunk to the other side of a ReLU's kink, which is no error.
        del formed
        return super().formed_rows(h, leaves, layout, rows)

    def _by_chunks(
        self, h: Tensor, leaves: Sequence[Tensor], layout: Layout, rows: Tensor
    ) -> tuple[Tensor, FormedJacobian]:
        """Return these rows of h and of J, by running the function on a few samples at a time."""
        (count, width), size = self._table.shape, self.graph_size(h)
        samples, outputs = self._origins(rows)
        # This length balances the fixed time of a chunk against that of its rows, which is square.
        length = math.sqrt(_PASSES_PER_CHUNK * size.product * count / (size.row * width))
        value = h.new_empty(len(rows))
        matrix = torch.empty(len(rows), layout.size, dtype=layout.dtype, device=layout.device)
        distinct = samples.unique()
        for chunk in distinct.tensor_split(max(1, int(len(distinct) / max(length, 2)))):
            wanted = torch.isin(samples, chunk).nonzero()[:, 0]
            own = torch.searchsorted(chunk, samples[wanted]) * width + outputs[wanted]
            wanted, own = upload_indices(wanted, h.device), upload_indices(own, h.device)
            # A function that squeezes its output would fail on one sample.
            table = self._evaluate_samples(chunk if len(chunk) > 1 else chunk.repeat(2))
            with torch.enable_grad():
                part = table.flatten()
            value[wanted], matrix[wanted] = part.detach()[own], jacobian(part, leaves, layout, own)
        return value, DenseJacobian(matrix)

    def _evaluate_samples(self, samples: Tensor) -> Tensor:
        """Return h on these samples alone, with its graph, laid out like `_table`."""
        given = self._function
        with torch.enable_grad():
            parts = [self._rows_of(t, samples) for t in given.data]
            try:
                output = self._call_isolated(partial(given.function, *parts))
                tensors = list(output) if isinstance(output, list | tuple) else [output]
                sizes = [size // len(self._table) for size in self.outputs.sizes]
                flat = Layout(tensors, self.variables).flatten(tensors)
                blocks = flat.split([len(samples) * size for size in sizes])
            except (RuntimeError, ValueError, IndexError) as error:
                if not is_refusal(error):
                    raise
                raise ConstraintError(
                    f"PerSample's function {self.label} fails on a part of its data, or returns "
                    "rows for other samples. Pass every tensor with a row for each sample as data, "
                    "and do not read it, or the number of samples, from outside."
                ) from error
            return torch.cat([block.view(len(samples), -1) for block in blocks], 1)

    def _rows_of(self, data: Tensor, samples: Tensor) -> Tensor:
        """Return rows that are a leaf if the data is, since the function may set requires_grad."""
        rows = data[upload_indices(samples, data.device)]
        is_constant = data.is_leaf and data not in set(self.params)
        return rows.detach().requires_grad_(data.requires_grad) if is_constant else rows

    @cached_property
    def _table(self) -> Tensor:
        """The indices of each sample's rows in h, one sample to a line, on the host."""
        count, outputs = len(self._function.data[0]), self.outputs
        if any(not shape or shape[0] != count for shape, _ in outputs.forms):
            raise ConstraintError(
                f"PerSample's function {self.label} must return a row for each of its {count} "
                f"samples; got shapes {[tuple(shape) for shape, _ in outputs.forms]}. For a mean "
                "over the samples, use a plain callable."
            )
        indices = torch.arange(outputs.size, device="cpu").split(outputs.sizes)
        return torch.cat([each.view(count, -1) for each in indices], 1)

    @cached_property
    def _places(self) -> Tensor:
        """The place of each row of h in the flattened `_table`."""
        return self._table.flatten().argsort()

    def _origins(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sample of each of these rows of h, and which of its outputs the row is."""
        places, width = self._places[rows], self._table.shape[1]
        return places // width, places % width

    def _require_same(self, rows: Tensor, alone: Tensor) -> None:
        """Raise unless rows of h, with their graph, are what their samples give alone."""
        layout = Layout(self.params)
        spread = pull_back(rows, self.params, layout, gaussian_like(alone))
        size = norm(spread * magnitudes(layout.flatten([p.detach() for p in self.params])))
        size += norm(rows.detach()) + min(self.radius, 1.0)
        if norm(rows.detach() - alone) > self.rounding.third * size:
            raise ConstraintError(
                f"The rows of PerSample's function {self.label} are not independent: a sample's "
                "result changes with the other samples. Batch normalisation and dropout do that in "
                "training mode, so call eval() on them. If the rows must be coupled, use a plain "
                "callable, lambda: function(*data)."
            )

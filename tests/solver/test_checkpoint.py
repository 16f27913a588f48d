"""A solver's state is saved under fixed keys, whatever its fields are called."""

import pytest
import torch
from torch import nn

from torch_fletcher import FletcherOptimizer
from torch_fletcher.solver import checkpoint

from ..fixtures import classes, phases
from ..fixtures.write import FOLDER
from ..helpers import FAST_SOLVERS, assert_same

# These are rebuilt from the point, last for one iteration, or hold records with keys of their own.
UNSAVED = {
    "SolverState": "point inner method scaling rescalings progress inequalities barrier "
    "barrier_point working_set subproblem outcome was_rescaled earlier_check",
    "Scaling": "loss",
    "NewtonState": "elastic",
    "LbfgsState": "inverse forgets curvature_pair",
}


@pytest.mark.parametrize("kind", checkpoint.KEYS)
def test_every_field_has_a_key(kind):
    fields = getattr(kind, "_fields", None) or kind.__dataclass_fields__
    assert set(fields) == {*checkpoint.KEYS[kind], *UNSAVED.get(kind.__name__, "").split()}


def assert_survives(optimizer, closure, saved):
    optimizer.load_state_dict(saved)
    call = optimizer._closure_call()
    with call.problem_of(closure, "test", keep_side_effects=False) as problem:
        state = checkpoint.load(call.method, call.start(problem), call.saved())
    kept = {k: v for k, v in saved["state"][0].items() if not k.endswith(checkpoint.RETIRED_KEYS)}
    assert_same(checkpoint.save(call.method, state), kept)


@pytest.mark.parametrize("name", [name for name in phases.RUNS if "sgd" not in name])
def test_each_entry_of_a_released_state_is_read_and_written_again(name):
    run = phases.RUNS[name]
    for saved in torch.load(FOLDER / "format-3" / f"{name}.pt"):
        x, optimizer = run.build(saved["x"])
        assert_survives(optimizer, lambda x=x: run.loss(x), saved["optimizer"])


def test_each_entry_of_elastic_mode_is_read_and_written_again():
    with classes.one_rank():
        saved = torch.load(FOLDER / "format-3" / "classes.pickle", weights_only=False)["elastic"]
    optimizer = FletcherOptimizer(
        [x := nn.Parameter(saved["x"])], classes.touching, method="newton"
    )
    assert_survives(optimizer, lambda: x[0] + x[1] ** 2, saved["optimizer"])


@pytest.mark.parametrize("method", FAST_SOLVERS)
def test_a_given_penalty_means_the_same_in_step_and_solve_on_a_scaled_problem(method):
    def run(advance):
        x = nn.Parameter(torch.tensor([3.0, 2.0, 1.0], dtype=torch.float64))
        optimizer = FletcherOptimizer(
            [x], lambda x: 1e-6 * (x @ x - 1), method=method, penalty=1e9, radius=1e3
        )
        advance(optimizer, lambda: x[0] + x[1] * x[2])
        assert "unit_rows" in optimizer.state[x]
        return x, optimizer.state[x]["penalty"]

    penalties = []

    def solve(optimizer, closure):
        optimizer.solve(
            closure, callback=lambda s: penalties.append(s.penalty) or len(penalties) > 2
        )

    assert_same(run(solve), run(lambda optimizer, f: [optimizer.step(f) for _ in range(3)]))
    assert 1e9 <= penalties[0] < 1e15

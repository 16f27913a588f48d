"""An object of every class that a release could pickle loads, and still works."""

import pytest
import torch
from torch import nn

import torch_fletcher as tf
from torch_fletcher.interop.checkpoint import FORMAT

from ..fixtures import classes
from ..fixtures.write import FOLDER


@pytest.fixture(params=range(3, FORMAT + 1))
def saved(request):
    with classes.one_rank() as group:
        path = FOLDER / f"format-{request.param}" / "classes.pickle"
        objects = torch.load(path, weights_only=False)
        assert objects["with a group"].__getstate__()["_ranks"].group is group
    return objects


def test_constraints(saved):
    x = torch.arange(12.0).view(4, 3).sin()
    for old, new in zip(saved["constraints"], classes.constraints(), strict=True):
        assert type(old) is type(new)
        assert torch.equal(*(c(x) if callable(c) else c.value(x) for c in (old, new)))


def test_models_and_optimizers_go_on(saved):
    for model, optimizer in saved["trained"]:
        declared = tf.FletcherOptimizer(model).param_groups[0]["declared"]
        assert declared == optimizer.param_groups[0]["declared"] and all(declared[::2])
        optimizer.step(lambda model=model: classes.loss(model.parameters()))
        assert optimizer.state[model[0].weight]["step"] == 4 and optimizer.violation() < 0.5


@pytest.mark.parametrize("number", range(4, FORMAT + 1))
def test_per_sample(number):
    path = FOLDER / f"format-{number}" / "per_sample.pickle"
    layer, x, optimizer = torch.load(path, weights_only=False)
    layer.bias.data += 5
    optimizer.restore()
    assert layer(x).max().abs() < 1e-5


@pytest.mark.parametrize("number", range(4, FORMAT + 1))
def test_simple_sets(number):
    saved = torch.load(FOLDER / f"format-{number}" / "sets.pickle", weights_only=False)
    (model, optimizer), (expected, _) = (
        classes.advance_in_sets(*each) for each in (saved, classes.with_sets())
    )
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=1e-3, rtol=0)
    assert optimizer.violation() < 1e-5 and tf.FletcherOptimizer(model).violation() < 1e-5


def test_results_statuses_and_errors(saved):
    for old, new in zip(saved["results"], classes.results(), strict=True):
        assert vars(old).keys() == vars(new).keys() and old.status == new.status
        assert vars(old.certificate).keys() == vars(new.certificate).keys()
        torch.testing.assert_close(old.x, new.x)
    assert vars(saved["results"][0].history[0]).keys() == tf.Step.__dataclass_fields__.keys()
    assert all(status is tf.Status[name] for name, status in saved["statuses"].items())
    assert [*map(type, saved["errors"])] == [*map(type, classes.errors())]
    assert saved["errors"][-1].status is tf.Status.PRECISION


def test_elastic_mode_goes_on(saved):
    x, state = nn.Parameter(saved["elastic"]["x"]), saved["elastic"]["optimizer"]
    optimizer = tf.FletcherOptimizer([x], classes.touching, method="newton")
    optimizer.load_state_dict(state)
    optimizer.step(lambda: x[0] + x[1] ** 2)
    assert optimizer.state[x]["elastic_scale"] == state["state"][0]["elastic_scale"]

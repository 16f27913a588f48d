"""``optimizer.lagrangian`` in a training loop. `test_feedback.py` tests its multipliers."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_fletcher import (
    ConstraintError,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    NonFiniteError,
)

from ..fixtures.write import FOLDER, Budgeted
from ..helpers import assert_same, randn, snapshot, violations
from ..interop.test_checkpoints import through_a_distributed_checkpoint, through_a_file

with_and_without_declarations = pytest.mark.parametrize("declared", [False, True])


def warmed_up(**options):
    run = Budgeted(**options)
    run.advance(range(8))
    return run


def assert_runs_agree(run, other, **tolerances):
    assert_close(run.model.state_dict(), other.model.state_dict(), **tolerances)
    assert_close(run.optimizer.multipliers(), other.optimizer.multipliers(), **tolerances)


def test_it_returns_the_loss_less_the_reported_multipliers_times_the_rows():
    run = warmed_up()
    loss, equalities, inequalities = run.forward(8)
    declared, *own = run.optimizer.multipliers()
    rows = [equalities, *inequalities.values()]
    assert declared.shape == (3, 3) and [t.shape for t in own] == [t.shape for t in rows]
    assert own[0].all() and own[1] < 0 and own[2] == 0
    expected = loss - sum((a * b).sum() for a, b in zip(own, rows, strict=True))
    assert_close(run.optimizer.lagrangian(loss, equalities, inequalities), expected)
    backwards = dict(reversed(inequalities.items()))
    assert_close(run.optimizer.lagrangian(loss, equalities, backwards), expected)


@pytest.mark.parametrize("is_mixed", [False, True], ids=["plain", "autocast and clipping"])
def test_the_rows_come_to_hold_on_average_while_declared_constraints_stay_exact(is_mixed):
    run, rows = Budgeted(dtype=torch.float32), []
    for number in range(500):
        run.optimizer.zero_grad()
        with torch.autocast("cpu", enabled=is_mixed):
            loss, h, c = run.forward(number)
            value = run.optimizer.lagrangian(loss, h, c)
        value.backward()
        nn.utils.clip_grad_norm_(run.model.parameters(), 0.1 if is_mixed else torch.inf)
        run.optimizer.step()
        rows.append([*h.tolist(), c["size"].item()])
    assert value.dtype == torch.float32 and torch.tensor(rows[250:]).mean(0).abs().max() < 0.015
    assert violations(run.model[0].weight) < 1e-3 and run.optimizer.violation() < 0.15


def test_the_state_has_only_adams_tensors():
    run = Budgeted(declared=False)
    run.advance(range(30))
    assert {key for entry in run.optimizer.state.values() for key in entry} == {
        *("step", "exp_avg", "exp_avg_sq")
    }


def test_an_inequality_that_is_never_active_gives_adams_iterates_bit_for_bit():
    x, y = (nn.Parameter(torch.ones(3)) for _ in range(2))
    ours, plain = FletcherOptimizer([x], stochastic=True), torch.optim.Adam([y])
    for _ in range(60):
        ours.step(lambda: ours.lagrangian(x.exp().sum(), inequalities=x - 5))
        plain.zero_grad()
        y.exp().sum().backward()
        plain.step()
    assert torch.equal(x, y) and ours.violation() == 0 and not ours.multipliers()[0].any()


def test_maximize_flips_the_loss_alone():
    runs = Budgeted(), Budgeted(maximize=True)
    for number in range(20):
        for run, sign in zip(runs, (1, -1), strict=True):
            loss, *rows = run.forward(number)
            run.optimizer.zero_grad()
            run.optimizer.lagrangian(sign * loss, *rows).backward()
            run.optimizer.step()
    assert_runs_agree(*runs)


@pytest.mark.parametrize("is_summed", [False, True])
def test_micro_batches_are_averaged_with_the_weights_of_their_gradients(is_summed):
    whole, split = Budgeted(), Budgeted()
    whole.advance(range(12))
    for number in range(12):
        split.model.zero_grad()
        pieces = (
            split.lagrangian(number, rows) * share
            for rows, share in ((slice(2), 1 / 4), (slice(2, None), 3 / 4))
        )
        for piece in [sum(pieces)] if is_summed else pieces:
            piece.backward()
        split.optimizer.step()
    assert_runs_agree(split, whole)


def test_gradients_may_be_zeroed_between_the_call_and_its_backward_pass():
    usual, late = warmed_up(), Budgeted()
    for number in range(8):
        value = late.lagrangian(number)
        late.optimizer.zero_grad()
        value.backward()
        late.optimizer.step()
    assert_same(snapshot(late.optimizer), snapshot(usual.optimizer))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_call_with_no_backward_pass_changes_nothing(mode):
    plain, watched = warmed_up(), Budgeted()
    for number in range(8):
        with mode():
            watched.lagrangian(100 + number)
        watched.advance([number])
    assert_same(snapshot(watched.optimizer), snapshot(plain.optimizer))


@pytest.mark.parametrize("owner", ["optimizer", "model"])
@pytest.mark.parametrize("set_to_none", [False, True])
@pytest.mark.parametrize("factor", [1e38, float("nan")])
def test_a_step_that_the_scaler_skips_changes_nothing(owner, set_to_none, factor):
    plain, scaled = (Budgeted(dtype=torch.float32) for _ in range(2))
    plain.advance(range(10))
    scaler = torch.amp.GradScaler("cpu")
    for number in [0, 1, 2, 3, 4, 5, -1, 6, 7, 8, 9]:
        getattr(scaled, owner).zero_grad(set_to_none)
        loss, equalities, inequalities = scaled.forward(number)
        bad = factor if number < 0 else 1
        value = scaled.optimizer.lagrangian(loss * bad, equalities * bad, inequalities)
        scaler.scale(value).backward()
        scaler.step(scaled.optimizer)
        scaler.update()
    assert scaler.get_scale() == 2**15
    assert_same(snapshot(scaled.optimizer), snapshot(plain.optimizer))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    plain, run = warmed_up(), Budgeted()
    run.network = lambda x: checkpoint(run.model, x.requires_grad_(), use_reentrant=reentrant)
    run.advance(range(8))
    assert_runs_agree(run, plain)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", ["network", "lagrangian"])
def test_compiling(compiled):
    plain, run = warmed_up(), Budgeted()
    setattr(run, compiled, torch.compile(getattr(run, compiled), backend="aot_eager"))
    run.advance(range(8))
    assert_runs_agree(run, plain)


@with_and_without_declarations
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_resuming_is_bit_exact(declared, dtype):
    whole, resumed = (Budgeted(dtype=dtype, declared=declared) for _ in range(2))
    whole.advance(range(45))
    weights, state = through_a_file([whole.model.state_dict(), whole.optimizer.state_dict()])
    resumed.model.load_state_dict(weights)
    resumed.optimizer.load_state_dict(state)
    copies = [copy.deepcopy(whole), pickle.loads(pickle.dumps(whole))]
    for run in whole, resumed, *copies:
        run.advance(range(45, 55))
        assert_same(snapshot(run.optimizer), snapshot(whole.optimizer))


@with_and_without_declarations
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_brings_rows_that_the_new_optimizer_has_not_seen(
    declared, flatten, tmp_path
):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    runs = warmed_up(declared=declared), Budgeted(declared=declared)
    through_a_distributed_checkpoint(*runs, options, tmp_path)
    for run in runs:
        run.advance(range(8, 12))
    assert_same(snapshot(runs[1].optimizer), snapshot(runs[0].optimizer))


def test_released_checkpoints_load_whole_and_go_on():
    paths = sorted(FOLDER.glob("format-*/lagrangian.pt"))
    assert paths
    for path in paths:
        saved, run = torch.load(path), Budgeted()
        run.model.load_state_dict(saved["model"])
        run.optimizer.load_state_dict(saved["optimizer"])
        (_, _, *_, table) = saved["optimizer"]["param_groups"][0]["constraint"][1]
        before = torch.cat([each.flatten() for each in run.optimizer.multipliers()[-3:]])
        assert before.tolist() == list(table[0])
        run.advance([60])
        assert_close(run.model.state_dict(), saved["one step later"])


def test_a_format_4_run_goes_on_from_its_multipliers_without_a_jolt():
    saved, run, history = torch.load(FOLDER / "format-4" / "lagrangian.pt"), Budgeted(), []
    run.model.load_state_dict(saved["model"])
    run.optimizer.load_state_dict(saved["optimizer"])
    for number in range(60, 460):
        history.append(torch.cat([each.flatten() for each in run.optimizer.multipliers()[-3:]]))
        run.advance([number])
    changes = torch.stack(history[:8]).diff(dim=0).norm(dim=1)
    assert changes.max() < 0.15 * history[0].norm() and run.optimizer.violation() < 0.05


@pytest.mark.parametrize("absence", ["no key", 0, 0.0, torch.tensor(0.0), None])
def test_a_row_waits_while_the_batches_lack_its_group(absence):
    """So a group that comes now and then gets the multipliers that it would get in a row."""

    def multipliers(turns):
        x, history = nn.Parameter(torch.zeros(2).double()), []
        optimizer = FletcherOptimizer([x], method="sgd", lr=1e-30, stochastic=True)
        for is_present in turns:
            rows = {"idle": x[1] - 1} | ({} if absence == "no key" else {"rare": absence})
            if is_present:
                rows["rare"] = x[0] + 1 + len(history) / 10
            optimizer.step(partial(optimizer.lagrangian, x.sum(), None, rows))
            if is_present:
                history.append(optimizer.multipliers()[1].item())
        return history, optimizer.violation()

    expected = multipliers([True] * 12)
    assert multipliers([False, True, False] * 12) == expected and expected[0][-1] < -1


def test_a_group_is_averaged_over_the_micro_batches_that_have_it():
    x = nn.Parameter(torch.zeros(2))
    optimizer = FletcherOptimizer([x], stochastic=True)
    for rows in {"a": x[0] + 1}, {"b": x[1] + 4, "a": x[0] + 5}:
        optimizer.lagrangian(x.sum(), rows).backward()
    optimizer.step()
    assert optimizer.violation() == 5


def test_loading_an_earlier_checkpoint_forgets_the_rows():
    run = Budgeted()
    start = copy.deepcopy((run.model.state_dict(), run.optimizer.state_dict()))
    run.advance(range(20))
    run.model.load_state_dict(start[0])
    run.optimizer.load_state_dict(start[1])
    run.advance(range(8))
    assert_same(snapshot(run.optimizer), snapshot(warmed_up().optimizer))


def test_a_rate_of_zero_leaves_the_multipliers():
    run = warmed_up(declared=False)
    before = run.optimizer.multipliers()
    run.optimizer.param_groups[0]["lr"] = 0.0
    run.advance(range(3))
    assert_same(run.optimizer.multipliers(), before)


STRANGER = torch.ones(2, requires_grad=True)
FAULTS = {
    "a NaN row": (lambda f, h, c: (f, h + torch.tensor([0, torch.nan]), c), r"equalities\[1\]"),
    "an infinite row": (lambda f, h, c: (f, h, {**c, "size": c["size"] + torch.inf}), "'size'"),
    "a NaN loss": (lambda f, h, c: (f + torch.nan, h, c), "the loss"),
    "fewer rows": (lambda f, h, c: (f, h[:1], c), r"shape \(1,\).*same rows"),
    "a missing argument": (lambda f, h, c: (f, None, c), "same rows"),
    "a list for a dict": (lambda f, h, c: (f, h, [*c.values()]), "same rows"),
    "a detached entry": (lambda f, h, c: (f, h, {"size": c["size"].detach()}), "or detached"),
    "swapped kinds": (lambda f, h, c: (f, c, h), "same rows"),
    "a detached row": (lambda f, h, c: (f, h.detach(), c), "equalities is constant, or detached"),
    "no rows": (lambda f, h, c: (f, None, []), "no constraint"),
    "a number": (lambda f, h, c: (f, h, 0.3), "got float"),
    "a callable": (lambda f, h, c: (f, lambda: h, c), "got function"),
    "a comparison": (lambda f, h, c: (f, h <= 0, c), "real numbers"),
    "a loss for each row": (lambda f, h, c: (h, h, c), r"one real number; got shape \(2,\)"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_batch_is_explained_and_can_be_skipped(fault):
    (spoil, message), run, plain = FAULTS[fault], warmed_up(), warmed_up()
    with pytest.raises((NonFiniteError, ConstraintError, TypeError), match=message):
        run.optimizer.lagrangian(*spoil(*run.forward(8))).backward()
        run.optimizer.step()
    assert_same(snapshot(run.optimizer), snapshot(plain.optimizer))
    for each in run, plain:
        each.advance([9])
    assert_same(snapshot(run.optimizer), snapshot(plain.optimizer))


def test_a_nan_gradient_leaves_the_multipliers():
    run = warmed_up()
    before = snapshot(run.optimizer)
    run.lagrangian(8).backward()
    run.model[2].bias.grad.fill_(torch.nan)
    with pytest.raises(NonFiniteError, match="gradient"):
        run.optimizer.step()
    assert_same(snapshot(run.optimizer), before)


@pytest.mark.parametrize("steps", [0, 3])
def test_a_step_with_no_constraint_is_refused(steps):
    run = Budgeted(declared=False)
    run.advance(range(steps))
    before = snapshot(run.optimizer)
    with pytest.raises(ConstraintError, match=r"no constraint.*lagrangian"):
        run.optimizer.step(lambda: run.forward(3)[0])
    assert_same(snapshot(run.optimizer), before)


def test_a_step_that_misses_the_rows_beside_declarations_warns_once():
    run = Budgeted()
    with pytest.warns(FletcherWarning, match="leaves out") as caught:
        for number in range(3):
            loss, *rows = run.forward(number)
            run.optimizer.lagrangian(loss, *rows)
            loss.backward()
            run.optimizer.step()
    assert len(caught) == 1


def test_misuse_is_explained():
    x = nn.Parameter(randn(2))
    with pytest.raises(ValueError, match="stochastic=True"):
        FletcherOptimizer([x])
    with pytest.raises(ValueError, match="training method"):
        FletcherOptimizer([x], torch.sum, method="newton").lagrangian(x @ x, x.sum())
    with pytest.raises(ValueError, match="curvature_tol"):
        FletcherOptimizer([x], stochastic=True, curvature_tol=0.1).lagrangian(x @ x, x.sum())
    optimizer = FletcherOptimizer([x], stochastic=True)
    with pytest.raises(ConstraintError, match="this optimizer's parameters"):
        optimizer.lagrangian(x @ x, STRANGER.sum())
    with pytest.warns(FletcherWarning, match="only the constraints are trained"):
        optimizer.lagrangian((x @ x).detach(), x.sum())
    with pytest.raises(ValueError, match="restore cannot"):
        optimizer.restore()


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("call", ["solve", "certify", "eigenstep"])
def test_nothing_is_certified_without_its_rows(steps, call):
    run = Budgeted()
    run.advance(range(steps))
    before = snapshot(run.optimizer)
    with pytest.raises(ValueError, match="as callables"):
        getattr(run.optimizer, call)(lambda: run.lagrangian(0))
    assert_same(snapshot(run.optimizer), before)


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("wrap", [Inequality, lambda function: function])
def test_a_callable_on_the_losss_own_graph_is_pointed_to_lagrangian(stochastic, wrap):
    layer = nn.Linear(3, 2)
    optimizer = FletcherOptimizer(layer, wrap(lambda: size - 1e-4), stochastic=stochastic)
    output, before = layer(torch.ones(3)).tanh(), snapshot(optimizer)
    size = output.square().mean()
    output.sum().backward()
    with pytest.raises(ConstraintError, match=r"optimizer\.lagrangian\(loss"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)

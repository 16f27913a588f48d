"""Lightning's and Hugging Face's trainers, each with a resume."""

import pytest
import torch
from torch.utils.data import DataLoader

from torch_fletcher import FletcherOptimizer, FletcherWarning, constrain
from torch_fletcher.nn import OrthogonalLinear

from ..helpers import assert_same, network, regression_loss, violations

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adam", "lbfgs"])
def test_lightning(method, tmp_path):
    import lightning

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.model = network()

        def training_step(self, seed, index):
            skip = method == "adam" and index == 3
            return None if skip else regression_loss(self.model, int(seed) % 2)

        def on_train_batch_end(self, *_):
            self.log_dict(self.optimizers().diagnostics())

        def configure_optimizers(self):
            optimizer = FletcherOptimizer(self, method=method, lr=0.03 if method == "adam" else 1)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)]

    def fit(epochs, checkpoint=None):
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
        if method == "adam":
            quiet.update(gradient_clip_val=1.0, accumulate_grad_batches=2)
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
        trainer.fit(module := Regression(), DataLoader(range(8)), ckpt_path=checkpoint)
        assert trainer.callback_metrics["model.0.weight/multiplier_norm"] > 0
        return trainer, module.model

    fit(2)[0].save_checkpoint(path := tmp_path / "half.ckpt")
    resumed, unbroken = fit(4, path)[1], fit(4)[1]
    assert_same(resumed.state_dict(), unbroken.state_dict())
    assert regression_loss(resumed, 1) < regression_loss(Regression().model, 1)
    assert violations(resumed[0].weight) < 0.05


TOKENS = torch.arange(8) + torch.arange(32)[:, None] % 5


def tiny_transformer():
    import transformers

    torch.manual_seed(0)
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=16, **sizes))


def test_hugging_face(tmp_path):
    import transformers

    data = [{"input_ids": row, "labels": row} for row in TOKENS]

    def fit(checkpoint=None):
        model = tiny_transformer()
        layer = constrain(model.transformer.h[0].mlp.c_fc)
        arguments = transformers.TrainingArguments(
            str(tmp_path), max_steps=12, save_steps=6, use_cpu=True, report_to=[], warmup_steps=2
        )
        optimizers = FletcherOptimizer(model, method="adamw", lr=0.02), None
        trainer = transformers.Trainer(model, arguments, train_dataset=data, optimizers=optimizers)
        trainer.train(resume_from_checkpoint=checkpoint)
        assert violations(layer.weight) < 0.05 and model(TOKENS, labels=TOKENS).loss < 2
        return model.state_dict()

    assert_same(fit(), fit(str(tmp_path / "checkpoint-6")))


def lightning_module(configure):
    import lightning

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.model, self.multipliers = network(), None

        def training_step(self, seed, index):
            return regression_loss(self.model, int(seed))

        def configure_optimizers(self):
            return configure(self.model)

        def on_train_epoch_end(self):
            self.multipliers = self.optimizers().multipliers()

    return Regression()


def fit(module, epochs, checkpoint=None, **options):
    import lightning

    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options)
    trainer.fit(module, DataLoader(range(4)), ckpt_path=checkpoint, weights_only=True)
    return trainer


@pytest.mark.parametrize("with_callable", [False, True])
def test_lightning_finetuning_keeps_every_constraint_across_a_resume(with_callable, tmp_path):
    from lightning.pytorch.callbacks import BaseFinetuning

    class Unfreeze(BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.model[0])

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.model[0], optimizer, lr=0.05)

    def configure(model):
        last = {
            "params": [model[4].weight],
            "constraint": (lambda w: w.sum(1)) if with_callable else None,
        }
        return FletcherOptimizer([{"params": model[2].parameters()}, last], lr=0.05)

    def run(epochs, checkpoint=None):
        module = lightning_module(configure)
        if checkpoint:  # The callback restores the groups, and leaves unfreezing to its user.
            module.on_train_start = lambda: module.model.requires_grad_()
        return module, fit(module, epochs, checkpoint, callbacks=[Unfreeze()])

    run(2)[1].save_checkpoint(path := tmp_path / "half.ckpt")
    resumed, unbroken = run(4, path)[0], run(4)[0]
    assert_same(resumed.state_dict(), unbroken.state_dict())
    assert max(violations(resumed.model[i].weight) for i in (0, 2)) < 0.05
    assert len(resumed.multipliers) == 2 + with_callable


def test_a_solver_under_lightnings_accumulation_is_refused():
    module = lightning_module(lambda model: FletcherOptimizer(model.parameters(), method="lbfgs"))
    before = module.model[0].weight.clone()
    with pytest.raises(ValueError, match="accumulate_grad_batches=1"):
        fit(module, 1, accumulate_grad_batches=2)
    assert torch.equal(module.model[0].weight, before)


def test_fabric_sees_the_optimizers_own_results():
    import lightning

    fabric, plain = lightning.Fabric(accelerator="cpu"), network()
    model, optimizer = fabric.setup(plain, inner := FletcherOptimizer(plain.parameters()))
    for seed in range(2):
        fabric.backward(regression_loss(model, seed))
        optimizer.step()
        assert_same(optimizer.multipliers(), inner.multipliers())
    assert optimizer.violation() == inner.violation()


def test_hugging_face_builds_it_with_its_own_decay_groups(tmp_path):
    import transformers

    model = tiny_transformer()
    layer = constrain(model.transformer.h[0].attn.c_proj)
    arguments = transformers.TrainingArguments(
        str(tmp_path), max_steps=12, use_cpu=True, report_to=[], weight_decay=0.1
    )
    choice = FletcherOptimizer, {"method": "adamw", "lr": 0.02}
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, optimizer_cls_and_kwargs=choice
    )
    trainer.train()
    assert [group["weight_decay"] for group in trainer.optimizer.param_groups] == [0.1, 0]
    assert violations(layer.weight) < 0.05 and model(TOKENS, labels=TOKENS).loss < 2


def test_a_layer_that_post_init_overwrites_is_restored():
    import transformers

    class Model(transformers.PreTrainedModel):
        def __init__(self, config):
            super().__init__(config)
            self.layer = OrthogonalLinear(6, 8)
            self.post_init()

    model = Model(transformers.PretrainedConfig())
    assert violations(model.layer.weight) > 1
    with pytest.warns(FletcherWarning, match="Restored"):
        FletcherOptimizer(model.parameters()).step(lambda: model.layer(torch.ones(6)).exp().sum())
    assert violations(model.layer.weight) < 0.01


def with_orthogonal_lora():
    import peft

    config = peft.LoraConfig(r=4, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    return constrain(peft.get_peft_model(tiny_transformer(), config), "*.lora_A.*.weight")


def worst_factor(model):
    return max(violations(p) for name, p in model.named_parameters() if "lora_A" in name)


def test_a_saved_adapter_gets_its_declarations_back_from_a_pattern(tmp_path):
    import peft

    model = with_orthogonal_lora()
    optimizer = FletcherOptimizer(model, lr=0.01)
    for _ in range(5):
        optimizer.step(lambda: model(TOKENS, labels=TOKENS).loss)
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(tiny_transformer(), tmp_path, is_trainable=True)
    constrain(loaded, "*.lora_A.*.weight")
    assert_same(loaded.state_dict(), model.state_dict())
    assert FletcherOptimizer(loaded).violation() == optimizer.violation() > 1e-6


def test_a_trainer_without_our_optimizer_warns_once(tmp_path):
    import transformers

    arguments = transformers.TrainingArguments(
        str(tmp_path), max_steps=3, use_cpu=True, report_to=[]
    )
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    with pytest.warns(FletcherWarning, match="AdamW is stepping") as caught:
        transformers.Trainer(with_orthogonal_lora(), arguments, train_dataset=data).train()
    assert [warning.category for warning in caught].count(FletcherWarning) == 1


def test_a_budget_under_hugging_face_holds_and_resumes(tmp_path):
    import transformers

    def fit(checkpoint=None):
        model, sizes = with_orthogonal_lora(), []
        optimizer = FletcherOptimizer(model, method="adamw", lr=0.01)

        def compute_loss(outputs, labels, num_items_in_batch):
            logits = outputs.logits[:, :-1]
            sizes.append(logits.square().mean())
            loss = torch.nn.functional.cross_entropy(logits.mT, labels[:, 1:])
            return optimizer.lagrangian(loss, inequalities=sizes[-1] - 0.008)

        quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True}
        arguments = transformers.TrainingArguments(
            str(tmp_path), max_steps=120, save_steps=110, gradient_accumulation_steps=2, **quiet
        )
        transformers.Trainer(
            model,
            arguments,
            train_dataset=[{"input_ids": row, "labels": row} for row in TOKENS],
            optimizers=(optimizer, None),
            compute_loss_func=compute_loss,
        ).train(resume_from_checkpoint=checkpoint)
        assert sum(sizes[-20:]).item() / 20 == pytest.approx(0.008, rel=0.1)
        assert optimizer.multipliers()[-1] < 0 and worst_factor(model) < 0.01
        return model.state_dict(), optimizer.multipliers()

    assert_same(fit(), fit(str(tmp_path / "checkpoint-110")))


def test_a_loss_divided_by_the_steps_tokens_has_the_multiplier_of_its_share(tmp_path):
    """Trainer sums such losses. With h weighted alike, λ is that of one large batch."""
    import transformers

    def multiplier(micro_batches, is_weighted):
        model = tiny_transformer()
        model.apply(lambda module: setattr(module, "p", 0.0))  # That turns dropout off.
        optimizer = FletcherOptimizer(model, lr=0.01, stochastic=True)

        def compute_loss(outputs, labels, num_items_in_batch):
            logits = outputs.logits
            total = torch.nn.functional.cross_entropy(logits.mT, labels, reduction="sum")
            share = labels.numel() / num_items_in_batch if is_weighted else 1
            excess = share * (logits.square().mean() - 0.008)
            return optimizer.lagrangian(total / num_items_in_batch, inequalities=excess)

        arguments = transformers.TrainingArguments(
            str(tmp_path),
            max_steps=10,
            per_device_train_batch_size=len(TOKENS) // micro_batches,
            gradient_accumulation_steps=micro_batches,
            save_strategy="no",
            use_cpu=True,
            disable_tqdm=True,
        )
        data = [{"input_ids": row, "labels": row} for row in TOKENS]
        options = {"optimizers": (optimizer, None), "compute_loss_func": compute_loss}
        transformers.Trainer(model, arguments, train_dataset=data, **options).train()
        return optimizer.multipliers()[0].item()

    whole = multiplier(1, True)
    assert whole < 0 and multiplier(4, True) == pytest.approx(whole, rel=1e-2)
    assert multiplier(4, False) == pytest.approx(whole / 4, rel=1e-2)


def test_a_budget_under_accelerate_matches_a_plain_loop():
    import accelerate

    accelerator, models = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2), []
    for is_prepared in False, True:
        torch.manual_seed(0)
        models.append(model := network())
        optimizer = stepper = FletcherOptimizer(model, lr=0.02)
        if is_prepared:
            model, stepper = accelerator.prepare(model, optimizer)
        for seed in range(20):
            with accelerator.accumulate(model):
                loss, h = regression_loss(model, seed), regression_loss(model, 9) - 1.5
                accelerator.backward(optimizer.lagrangian(loss, h))
                if is_prepared or seed % 2:
                    stepper.step()
                    stepper.zero_grad()
    assert_same(*(model.state_dict() for model in models))
    assert optimizer.multipliers()[-1] != 0


def test_a_budget_under_lightning_matches_a_plain_loop_across_a_resume(tmp_path):
    def lagrangian(model, optimizer, seed):
        return optimizer.lagrangian(regression_loss(model, seed), regression_loss(model, 9) - 1.5)

    def build():
        module = lightning_module(lambda model: FletcherOptimizer(model, lr=0.02))
        module.training_step = lambda seed, *_: lagrangian(
            module.model, module.optimizers(), int(seed)
        )
        return module

    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5}
    fit(build(), 4, **options).save_checkpoint(path := tmp_path / "half.ckpt")
    fit(resumed := build(), 8, path, **options)
    model = build().model
    optimizer = FletcherOptimizer(model, lr=0.02)
    for seeds in [(0, 1), (2, 3)] * 8:
        optimizer.zero_grad()
        for seed in seeds:
            (lagrangian(model, optimizer, seed) / 2).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
    assert_same(resumed.model.state_dict(), model.state_dict())
    assert_same(resumed.multipliers, optimizer.multipliers())
    assert resumed.multipliers[-1] != 0

"""Lightning's and Hugging Face's trainers, each with a resume."""

import pytest
import torch
from torch.utils.data import DataLoader

from torch_fletcher import FletcherOptimizer, constrain

from .helpers import assert_same, network, regression_loss, violations

pytestmark = pytest.mark.filterwarnings("ignore")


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

        def configure_optimizers(self):
            optimizer = FletcherOptimizer(self, method=method, lr=0.03 if method == "adam" else 1)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)]

    def fit(epochs, checkpoint=None):
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
        if method == "adam":
            quiet.update(gradient_clip_val=1.0, accumulate_grad_batches=2)
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
        trainer.fit(module := Regression(), DataLoader(range(8)), ckpt_path=checkpoint)
        return trainer, module.model

    fit(2)[0].save_checkpoint(path := tmp_path / "half.ckpt")
    resumed, unbroken = fit(4, path)[1], fit(4)[1]
    assert_same(resumed.state_dict(), unbroken.state_dict())
    assert regression_loss(resumed, 1) < regression_loss(Regression().model, 1)
    assert violations(resumed[0].weight) < 0.05


def test_hugging_face(tmp_path):
    import transformers

    tokens = torch.arange(8) + torch.arange(32)[:, None] % 5
    data = [{"input_ids": row, "labels": row} for row in tokens]

    def fit(checkpoint=None):
        torch.manual_seed(0)
        sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8}
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=16, **sizes))
        layer = constrain(model.transformer.h[0].mlp.c_fc)
        arguments = transformers.TrainingArguments(
            str(tmp_path), max_steps=12, save_steps=6, use_cpu=True, report_to=[], warmup_steps=2
        )
        optimizers = FletcherOptimizer(model, method="adamw", lr=0.02), None
        trainer = transformers.Trainer(model, arguments, train_dataset=data, optimizers=optimizers)
        trainer.train(resume_from_checkpoint=checkpoint)
        assert violations(layer.weight) < 0.05 and model(tokens, labels=tokens).loss < 2
        return model.state_dict()

    assert_same(fit(), fit(str(tmp_path / "checkpoint-6")))

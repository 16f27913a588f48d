"""Trains distilgpt2 with TRL's GRPO on a computed reward, within a KL budget of the original.

The reward is the share of a completion's words that begin with "s". Left alone, the model soon
repeats one such word. TRL's fixed coefficient ``beta`` is replaced by a multiplier, so you choose
the KL and not its price. The first run downloads the model, which is 350 MB.
"""

from typing import Any

import torch
from datasets import Dataset
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase
from trl import GRPOConfig, GRPOTrainer

from torch_fletcher import FletcherOptimizer

PROMPTS = ["The weather today", "In the morning we", "My neighbour said that", "The new law will"]


class BudgetedTrainer(GRPOTrainer):
    """GRPO whose mean KL divergence from the reference model is at most ``budget`` a token."""

    def __init__(
        self, model: nn.Module, optimizer: FletcherOptimizer, budget: float, **options: Any
    ) -> None:
        super().__init__(model, optimizers=(optimizer, None), **options)
        self.lagrangian, self.budget = optimizer.lagrangian, budget

    def _get_per_token_logps_and_entropies(self, *args: Any, **kwargs: Any) -> Any:
        outputs = super()._get_per_token_logps_and_entropies(*args, **kwargs)
        self.log_probs = outputs[0]
        return outputs

    def compute_loss(self, model: nn.Module, inputs: dict[str, Tensor], **options: Any) -> Tensor:
        loss = super().compute_loss(model, inputs, **options)
        gap, mask = inputs["ref_per_token_logps"] - self.log_probs, inputs["completion_mask"]
        # The tokens were sampled from the model, so their probability has a gradient too.
        ratio = (self.log_probs - self.log_probs.detach()).exp()
        kl = (ratio * (gap.exp() - gap - 1) * mask).sum() / mask.sum()
        return self.lagrangian(loss, inequalities={"kl": kl - self.budget})


def reward(completions: list[str], **_: Any) -> list[float]:
    texts = [completion.lower().split() for completion in completions]
    return [sum(word.startswith("s") for word in words) / max(len(words), 1) for words in texts]


def pretrained() -> tuple[nn.Module, PreTrainedTokenizerBase]:
    name = "distilbert/distilgpt2"
    return AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)


def main(steps: int = 200, lr: float = 2e-5, budget: float = 0.1) -> None:
    model, tokenizer = pretrained()
    optimizer = FletcherOptimizer(model.parameters(), method="adamw", lr=lr, stochastic=True)
    config = GRPOConfig(
        "out/grpo",
        beta=1e-12,  # This only makes TRL run the reference model.
        max_steps=steps,
        per_device_train_batch_size=8,
        max_completion_length=10,
        gradient_checkpointing=False,
        disable_dropout=True,
        lr_scheduler_type="constant",
        logging_steps=steps // 10,
        save_strategy="no",
        report_to=[],
        use_cpu=not torch.accelerator.is_available(),
        bf16=False,
    )
    data = Dataset.from_dict({"prompt": PROMPTS})
    options = {"reward_funcs": reward, "processing_class": tokenizer, "train_dataset": data}
    trainer = BudgetedTrainer(model, optimizer, budget, args=config, **options)
    trainer.train()

    logs = [[log["kl"], log["reward"]] for log in trainer.state.log_history if "kl" in log]
    (kl, late), early = torch.tensor(logs[5:]).mean(0), logs[0][1]
    print(f"second half: KL {kl:.3f} of {budget}; reward {late:.3f}, up from {early:.3f}")
    assert abs(kl / budget - 1) < 0.2 and late > early


if __name__ == "__main__":
    main()

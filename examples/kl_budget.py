"""Fine-tunes distilgpt2 on Python's manual, while it stays within a KL budget of the original.

The KL divergence comes from the loss's own forward pass, so it goes to ``optimizer.lagrangian``.
There is no penalty coefficient to tune, and no learning rate for the multiplier. The first run
downloads the model, which is 350 MB.
"""

from pydoc_data.topics import topics

import torch
from common import picture
from peft import LoraConfig, get_peft_model
from torch import Tensor
from torch.nn.functional import kl_div
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from torch_fletcher import FletcherOptimizer

BUDGET, BATCH, LENGTH = 0.25, 2, 16


def pretrained() -> tuple[PreTrainedModel, Tensor]:
    """Return the model, and the tokens of the text that it is to learn."""
    name = "distilbert/distilgpt2"
    tokens = AutoTokenizer.from_pretrained(name)("\n".join(topics.values()), verbose=False)
    return AutoModelForCausalLM.from_pretrained(name), torch.tensor(tokens.input_ids)


def fine_tune(base: PreTrainedModel, text: Tensor, steps: int, lr: float) -> Tensor:
    """Return the KL, λ and the loss of each step, and the original model's loss on its batch."""
    layers = {"target_modules": ["c_attn", "c_fc"], "fan_in_fan_out": True}
    model = get_peft_model(base, LoraConfig(r=8, lora_alpha=16, lora_dropout=0.05, **layers))
    optimizer = FletcherOptimizer(model.parameters(), method="adamw", lr=lr, stochastic=True)
    history = []
    for _ in range(steps):
        tokens = text[torch.randint(len(text) - LENGTH, (BATCH, 1)) + torch.arange(LENGTH)]
        with torch.no_grad(), model.disable_adapter():
            original = model.eval()(tokens, labels=tokens)
        tuned = model.train()(tokens, labels=tokens)
        own, target = (out.logits.log_softmax(-1).flatten(0, 1) for out in (tuned, original))
        kl = kl_div(own, target, reduction="batchmean", log_target=True)

        optimizer.zero_grad()
        optimizer.lagrangian(tuned.loss, inequalities=kl - BUDGET).backward()
        optimizer.step()
        history.append(
            [t.item() for t in (kl, *optimizer.multipliers(), tuned.loss, original.loss)]
        )
    return torch.tensor(history)


def main(steps: int = 240, lr: float = 2e-3) -> None:
    torch.manual_seed(0)
    history = fine_tune(*pretrained(), steps, lr)
    kl, _, loss, original_loss = history[steps // 2 :].mean(0)
    print(f"second half: KL {kl:.3f} of {BUDGET}; loss {loss:.2f}, down from {original_loss:.2f}")

    means = history.unfold(0, 20, 1).mean(-1)
    with picture("kl_budget", 3) as axes:
        for column, (axis, label) in enumerate(zip(axes, ["KL", "λ", "loss"], strict=True)):
            axis.plot(history[:, column], color="C0", alpha=0.25)
            axis.plot(range(10, steps - 9), means[:, column], label="mean of 20 steps")
            axis.set(xlabel="step", ylabel=label)
        axes[0].axhline(BUDGET, color="black", linewidth=0.8, label="budget")
        axes[2].plot(range(10, steps - 9), means[:, 3], color="black", label="original model")
        for axis in axes[::2]:
            axis.legend()
    assert abs(kl / BUDGET - 1) < 0.15 and loss < original_loss


if __name__ == "__main__":
    main()

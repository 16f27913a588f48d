"""Fine-tunes a tiny transformer with PEFT's LoRA, and keeps each adapter's A factor orthonormal.

The update BA then has the singular values of B, and its rank cannot collapse through A. The model
learns to count up, and the adapters teach it to count down.
"""

import torch
from common import picture
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import LlamaConfig, LlamaForCausalLM

from torch_fletcher import FletcherOptimizer, constrain

WORDS, LENGTH = 32, 12


def counting(stride: int) -> Tensor:
    return (torch.randint(WORDS, (32, 1)) + stride * torch.arange(LENGTH)) % WORDS


def train(
    model: nn.Module, optimizer: torch.optim.Optimizer, stride: int, steps: int
) -> list[float]:
    losses = []
    for _ in range(steps):
        tokens = counting(stride)
        optimizer.zero_grad()
        (loss := model(tokens, labels=tokens).loss).backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def main(steps: int = 200) -> None:
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 4}
    base = LlamaForCausalLM(LlamaConfig(vocab_size=WORDS, num_hidden_layers=2, **sizes))
    train(base, torch.optim.AdamW(base.parameters(), lr=1e-2), +1, steps // 2)

    model = get_peft_model(base, LoraConfig(r=4, target_modules="all-linear"))
    # B starts at zero, so that fine-tuning starts from the base model. Only A can be orthonormal.
    constrain(model, "*.lora_A.*.weight")
    optimizer = FletcherOptimizer(model.parameters(), method="adamw", lr=1e-2)
    losses = train(model, optimizer, -1, steps)

    factors = [weight for name, weight in model.named_parameters() if "lora_A" in name]
    worst = max((a @ a.T - torch.eye(4)).norm().item() for a in factors)
    print(
        f"loss {losses[0]:.2f} → {losses[-1]:.3f}; largest ‖AAᵀ − I‖ of {len(factors)}: {worst:.0e}"
    )
    with picture("lora") as axis:
        axis.semilogy(losses)
        axis.set(xlabel="fine-tuning step", ylabel="loss")
    assert losses[-1] < losses[0] / 10 and worst < 1e-2


if __name__ == "__main__":
    main()

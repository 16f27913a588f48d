"""Fine-tuning tasks with a budget, on pretrained models that are downloaded from Hugging Face."""

import copy
import functools
import math
from collections.abc import Callable
from importlib.metadata import distribution
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
import transformers
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, kl_div, softplus

transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()

GPT, ENCODER = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"
MANUAL = "\n".join(topics.values())

#: Returns a batch's loss, and the quantities that have a budget.
Forward = Callable[[Any], tuple[Tensor, Tensor]]


class Task(NamedTuple):
    """``batch`` draws data and runs the original model on it, once for all the contenders."""

    build: Callable[[], tuple[list[Tensor], Forward]]
    batch: Callable[[], Any]
    budget: float
    is_inequality: bool
    steps: int
    lr: float
    dual_rates: tuple[float, ...]
    #: The ratios of nuPI's proportional gain to its integral gain that are tried.
    leads: tuple[float, ...] = (5, 30)


@functools.cache
def pretrained(name: str) -> nn.Module:
    kind = transformers.AutoModelForCausalLM if name == GPT else transformers.AutoModel
    return kind.from_pretrained(name).requires_grad_(False).eval()


def sharing_weights(name: str) -> nn.Module:
    """Return a copy of a pretrained model that shares its frozen weights."""
    return copy.deepcopy(pretrained(name), {id(p): p for p in pretrained(name).parameters()})


@functools.cache
def tokens_of(name: str, text: str) -> Tensor:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    return torch.tensor(tokenizer(text, add_special_tokens=False).input_ids)


def sample(name: str, text: str, count: int, length: int) -> Tensor:
    tokens = tokens_of(name, text)
    return tokens[torch.randint(len(tokens) - length, (count, 1)) + torch.arange(length)]


def with_lora(dropout: bool) -> nn.Module:
    """Without ``dropout``, the model's own is off too."""
    layers = {"target_modules": ["c_attn", "c_fc"], "fan_in_fan_out": True}
    config = LoraConfig(r=8, lora_alpha=16, lora_dropout=0.05, **layers)
    return get_peft_model(sharing_weights(GPT), config).train(dropout)


def trainable(model: nn.Module) -> list[Tensor]:
    return [p for p in model.parameters() if p.requires_grad]


def token_losses(logits: Tensor, tokens: Tensor) -> Tensor:
    losses = cross_entropy(logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten(), reduction="none")
    return losses.view(len(tokens), -1)


def kl_budget(*, dropout: bool = True, lora: bool = True) -> Task:
    """distilgpt2 learns Python's manual, with KL(base ‖ model) at most 0.25 a token."""

    def batch() -> tuple[Tensor, Tensor]:
        tokens = sample(GPT, MANUAL, 2, 16)
        return tokens, pretrained(GPT)(tokens).logits.log_softmax(-1).flatten(0, 1)

    def build() -> tuple[list[Tensor], Forward]:
        if lora:
            model = with_lora(dropout)
        else:
            model = copy.deepcopy(pretrained(GPT)).requires_grad_().train(dropout)

        def forward(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            tokens, base = batch
            logits = model(tokens).logits
            own = logits.log_softmax(-1).flatten(0, 1)
            kl = kl_div(own, base, reduction="batchmean", log_target=True)
            return token_losses(logits, tokens).mean(), kl[None]

        return trainable(model), forward

    return Task(build, batch, 0.25, True, 240, 2e-3 if lora else 5e-5, (0.2, 0.6, 2, 6))


def forgetting() -> Task:
    """distilgpt2 forgets the Apache License, and its loss on Python's manual rises by 0.2 at most.

    The loss is negative preference optimisation (Zhang, Lin, Bai and Mei), token by token.
    """
    path = next(file for file in distribution("transformers").files if file.name == "LICENSE")
    licence = " ".join(path.read_text().split())

    def batch() -> tuple[Tensor, Tensor]:
        tokens = torch.cat([sample(GPT, text, 1, 24) for text in (licence, MANUAL)])
        return tokens, token_losses(pretrained(GPT)(tokens).logits, tokens)

    def build() -> tuple[list[Tensor], Forward]:
        model = with_lora(dropout=False)

        def forward(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            tokens, base = batch
            forgotten, retained = token_losses(model(tokens).logits, tokens) - base
            return softplus(-forgotten, beta=0.5).mean(), retained.mean()[None]

        return trainable(model), forward

    return Task(build, batch, 0.2, True, 240, 2e-4, (0.003, 0.01, 0.03, 0.1))


class Gates(nn.Module):
    """Hard concrete gates (Louizos, Welling and Kingma) on groups of a layer's inputs."""

    TEMPERATURE, LOW, HIGH = 2 / 3, -0.1, 1.1

    def __init__(self, layer: nn.Linear, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.full((count,), 2.0))
        layer.register_forward_pre_hook(lambda _, inputs: self(inputs[0]))

    def forward(self, x: Tensor) -> Tensor:
        noise = torch.rand_like(self.logits).logit(1e-6)
        share = ((self.logits + noise) / self.TEMPERATURE).sigmoid()
        gates = (self.LOW + (self.HIGH - self.LOW) * share).clamp(0, 1)
        return x * gates.repeat_interleave(x.shape[-1] // len(gates))

    def density(self) -> Tensor:
        """Return the expected share of gates that are open."""
        return (self.logits - self.TEMPERATURE * math.log(-self.LOW / self.HIGH)).sigmoid().mean()


def pruning() -> Task:
    """MiniLM keeps its embeddings, with half of the heads and half of the neurons in each layer."""

    def batch() -> tuple[Tensor, Tensor]:
        tokens = sample(ENCODER, MANUAL, 4, 24)
        return tokens, pretrained(ENCODER)(tokens).last_hidden_state

    def build() -> tuple[list[Tensor], Forward]:
        model, gates = sharing_weights(ENCODER), nn.ModuleList()
        for layer in model.encoder.layer:
            gates.append(Gates(layer.attention.output.dense, model.config.num_attention_heads))
            gates.append(Gates(layer.output.dense, model.config.intermediate_size))

        def forward(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            tokens, dense = batch
            similarity = torch.cosine_similarity(model(tokens).last_hidden_state, dense, -1)
            return 1 - similarity.mean(), torch.stack([each.density() for each in gates])

        return trainable(gates), forward

    return Task(build, batch, 0.5, False, 400, 0.1, (0.001, 0.003, 0.01, 0.03), (5, 30, 100))

"""Each example checks its own answer. Here they run at a small size."""

import importlib
import socket

import pytest
import torch

from .helpers import ROOT, run_python
from .interop.test_distributed import LOOPBACK

SMALL = {
    "boundary_conditions": {"steps": 300},
    "cart_pole": {},
    "cnn": {"epochs": 1},
    "copying": {"delay": 40, "steps": 60},
    "correlation": {"size": 30},
    "fairness": {"steps": 400},
    "ica": {"samples": 1000},
    "lipschitz": {"epochs": 1, "width": 32},
    "lora": {"steps": 120},
    "max_cut": {"nodes": 100},
    "pretraining": {"width": 32, "steps": 60},
    "robot_arm": {"count": 30, "steps": 27},
    "rotations": {"poses": 300},
    "saddle": {"cells": 4},
    "tensor_decomposition": {"size": 5},
    "variants": {"epochs": 1, "width": 32},
}


def test_every_example_is_covered():
    names = {path.stem for path in (ROOT / "examples").glob("*.py")}
    helpers = "char_gpt", "common", "subclasses"
    assert names == {*SMALL, *helpers, "digits", "grpo", "kl_budget", "sharded"}


@pytest.fixture(autouse=True)
def _as_a_script(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_demo_at_full_size(tmp_path):
    loss, accuracy = importlib.import_module("digits").main()
    assert loss <= 0.10 and accuracy >= 0.94 and (tmp_path / "out" / "digits.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_example(name, tmp_path):
    importlib.import_module(name).main(**SMALL[name])
    assert (tmp_path / "out" / f"{name}.png").exists() == (name != "tensor_decomposition")


@pytest.mark.slow
def test_the_kl_budget_on_a_tiny_model(tmp_path, monkeypatch):
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 16, "vocab_size": 32}
    model = GPT2LMHeadModel(GPT2Config(initializer_range=0.3, **sizes))
    example = importlib.import_module("kl_budget")
    monkeypatch.setattr(example, "pretrained", lambda: (model, torch.arange(200) % 4))
    example.main(lr=5e-3)
    assert (tmp_path / "out" / "kl_budget.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:torch")
def test_grpo_on_a_tiny_model(tmp_path, monkeypatch):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    words = ["end", "unknown", "sun", "sea", "rain", "wind", "fog", "ice"]
    tokenizer = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, "unknown"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="end")
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 16, "vocab_size": len(words)}
    GPT2LMHeadModel(GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)).save_pretrained(tmp_path)
    model = GPT2LMHeadModel.from_pretrained(tmp_path)  # TRL loads the reference from its path.
    example = importlib.import_module("grpo")
    monkeypatch.setattr(example, "pretrained", lambda: (model, tokenizer))
    example.main(lr=1e-3)


@pytest.mark.slow
def test_the_torchrun_example(monkeypatch):
    for variable, value in {**LOOPBACK, "PYTHONPATH": str(ROOT)}.items():
        monkeypatch.setenv(variable, value)
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    assert "‖WᵀW − I‖" in run_python("-m", "torch.distributed.run", *options, "examples/sharded.py")

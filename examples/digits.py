"""A network with four orthogonal layers learns handwritten digits. This is ``make demo``."""

import itertools

import torch
from common import load_digits, picture
from torch import nn
from torch.nn.functional import cross_entropy
from tqdm import tqdm

from torch_fletcher import FletcherOptimizer
from torch_fletcher.nn import OrthogonalLinear


def main(epochs: int = 4, batch_size: int = 64) -> tuple[float, float]:
    """Return the training loss and the test accuracy."""
    torch.manual_seed(0)
    images, labels, test_images, test_labels = load_digits()
    model = nn.Sequential()
    for sizes in itertools.pairwise([784, 256, 256, 256, 256]):
        model.extend([OrthogonalLinear(*sizes), nn.ReLU()])
    model.append(nn.Linear(256, 10))

    optimizer = FletcherOptimizer(model, lr=3e-3)
    batches = [b for _ in range(epochs) for b in torch.randperm(len(labels)).split(batch_size)]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    losses, violations = [], []
    for batch in tqdm(batches, desc="training", unit="step"):
        optimizer.zero_grad()
        loss = cross_entropy(model(images[batch]), labels[batch])
        loss.backward()
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
        violations.append(optimizer.violation())

    with torch.no_grad():
        final_loss = cross_entropy(model(images), labels).item()
        accuracy = (model(test_images).argmax(1) == test_labels).float().mean().item()
    print(f"training loss {final_loss:.3f}, test accuracy {accuracy:.1%}")
    print(f"violation ‖WᵀW − I‖: {violations[-1]:.1e} at the end, {max(violations):.1e} at worst")

    with picture("digits", panels=2) as (left, right):
        left.semilogy(losses)
        left.set(xlabel="step", ylabel="batch loss", title=f"test accuracy {accuracy:.1%}")
        right.semilogy(violations, label="worst layer")
        right.axhline(0.5, color="black", linestyle="--", label="radius R")
        right.set(xlabel="step", ylabel="‖h‖", title="distance from orthogonality")
        right.legend(loc="lower left")
    assert accuracy > 0.9 and max(violations) <= 0.5
    return final_loss, accuracy


if __name__ == "__main__":
    main()

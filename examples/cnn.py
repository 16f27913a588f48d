"""A CNN whose flattened filters are orthogonal learns handwritten digits."""

import torch
from common import load_digits, picture
from torch import nn

from torch_fletcher import FletcherOptimizer
from torch_fletcher.nn import OrthogonalConv2d


def main(epochs: int = 5) -> None:
    torch.manual_seed(0)
    images, labels, test_images, test_labels = load_digits()
    model = nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(OrthogonalConv2d(1, 16, 5, stride=2), nn.ReLU()),
        *(OrthogonalConv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 5 * 5, 10)),
    )
    optimizer = FletcherOptimizer(model, lr=5e-3, feasibility_tol=1e-4)
    for _ in range(epochs):
        for batch in torch.randperm(len(labels)).split(50):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()

    accuracy = (model(test_images).argmax(1) == test_labels).float().mean().item()
    print(f"test accuracy {accuracy:.1%}, violation {optimizer.violation():.1e}")
    filters = model[1].weight.detach()
    with picture("cnn") as axis:
        tiles = nn.functional.pad(filters, (0, 1, 0, 1), value=torch.nan).view(4, 4, 6, 6)
        axis.imshow(tiles.transpose(1, 2).reshape(24, 24)[:-1, :-1], cmap="RdBu")
        axis.set_title("16 orthonormal filters")
        axis.axis("off")
    gram = filters.flatten(1) @ filters.flatten(1).T
    assert accuracy > 0.9 and (gram - torch.eye(16)).norm() <= 1e-4


if __name__ == "__main__":
    main()

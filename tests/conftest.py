import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

# Inductor's cache does not know that ATEN_CPU_CAPABILITY can change what compiles.
capability = torch.backends.cpu.get_cpu_capability()
inductor_cache = Path(__file__).parents[1] / ".pytest_cache" / f"inductor-{capability}"
os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(inductor_cache))
os.environ["OMP_NUM_THREADS"] = os.environ.get("TEST_THREADS", "1")  # For the subprocesses too.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks every object of the imported libraries.


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)

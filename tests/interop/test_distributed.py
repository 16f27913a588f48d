"""DDP and FSDP2, with two gloo processes on loopback."""

import json
import os
import subprocess
import sys

import pytest

from ..helpers import ROOT
from .distributed_cases import CASES

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.mark.slow
def test_every_case_passes_on_both_ranks(tmp_path):
    command = [sys.executable, "-m", "tests.interop.distributed_cases"]
    ranks = [
        subprocess.Popen([*command, rank, tmp_path], cwd=ROOT, env=os.environ | LOOPBACK)
        for rank in "01"
    ]
    try:
        codes = [rank.wait(timeout=200) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    for rank in "01":
        outcome = json.loads((tmp_path / f"{rank}.json").read_text())
        assert outcome == dict.fromkeys(CASES, "passed"), "\n".join(outcome.values())
    assert codes == [0, 0]

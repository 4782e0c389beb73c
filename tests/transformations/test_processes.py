"""The same script, as one process and as two under `jax.distributed` on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxmc import Status

SCRIPT = Path(__file__).with_name("process.py")


def launch(count, *arguments):
    """Each process's exit code, output and errors."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # A proxy would be asked for the coordinator, even on loopback.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = str(SCRIPT.parents[2])
    processes = [
        subprocess.Popen(
            [sys.executable, SCRIPT, *map(str, (count, number, port, *arguments))],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for number in range(count)
    ]
    try:
        return [(*x.communicate(timeout=300), x.returncode) for x in processes]
    finally:
        for process in processes:
            process.kill()


def results(count):
    ended = launch(count)
    assert [code for *_, code in ended] == [0] * count, [errors for _, errors, _ in ended]
    return [json.loads(output.splitlines()[-1]) for output, *_ in ended]


@pytest.mark.slow
def test_two_processes_give_the_result_of_one_and_stop_together():
    (alone,), (first, second) = results(1), results(2)
    assert first == second
    for name, figures in alone.items():
        np.testing.assert_allclose(first[name], figures, rtol=1e-5, err_msg=name)
    value, low, high, _, status = first["cycles"]
    assert abs(value - 4) < 1.2 * (high - low)
    assert status == Status.OK
    assert first["budget"][-1] == Status.OUT_OF_BUDGET
    assert first["interrupted"][-1] == Status.INTERRUPTED


@pytest.mark.slow
def test_when_a_process_dies_the_other_fails_and_reports_nothing():
    for output, _, code in launch(2, "die"):
        assert code != 0
        assert "Estimate" not in output

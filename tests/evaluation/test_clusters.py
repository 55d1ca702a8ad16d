"""MPI and Dask, for real, against a serial run."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import costly_models
import numpy as np
import pytest
from costly_models import study

import rbdo_mdao as rb
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.parallel._model import ParallelModel

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def test_mpi_gives_the_serial_answer():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [
        shutil.which("mpiexec", path=path),
        "-n",
        "2",
        sys.executable,
        costly_models.__file__,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == study(None)


def test_dask_gives_the_serial_answer():
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        assert study(client.get_executor()) == study(None)
        with pytest.raises(TypeError, match="get_executor"):
            study(client)


def test_dask_runs_a_repeated_point_again():
    from distributed import Client

    model = rb.FunctionModel(lambda x: {"y": np.random.default_rng().random()}, {"y": ()})
    variables = [Request("x")], [Request("y")]
    with Client(n_workers=1, **LOOPBACK) as client:
        parallel = ParallelModel(model.bind(*variables), model, *variables, client.get_executor())
        assert len({parallel.run(np.ones((1, 1)))[0].item() for _ in range(6)}) == 6


@pytest.mark.parametrize("retries", [0, 3])
@pytest.mark.slow
def test_a_point_kills_at_most_two_dask_workers_and_costs_no_other(tmp_path, retries):
    import dask
    from distributed import Client, LocalCluster

    def fatal(x):
        if x == 1:
            (tmp_path / f"death {os.getpid()}").touch()
            os._exit(1)
        return {"y": x}

    model = rb.FunctionModel(fatal, {"y": ()})
    variables = [Request("x")], [Request("y")]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": retries}),
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        parallel = ParallelModel(model.bind(*variables), model, *variables, client.get_executor())
        y, _ = parallel.run(np.arange(4.0)[:, None])
    np.testing.assert_array_equal(y.ravel(), [0, np.nan, 2, 3])
    assert len(list(tmp_path.glob("death *"))) == 2

"""Workers: the same answers, and what happens when things go wrong."""

import gc
import multiprocessing
import os
import select
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from costly_models import study
from evaluation_helpers import bind

import rbdo_mdao as rb
from rbdo_mdao.evaluation._model import WORKER_DIED, Request
from rbdo_mdao.evaluation.adapters._openmdao_model import as_model
from rbdo_mdao.evaluation.parallel._model import ParallelModel

X = np.arange(40.0)[:, None]


@pytest.fixture(params=["fork", pytest.param("spawn", marks=pytest.mark.slow)], autouse=True)
def start_method(request):
    before = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(request.param, force=True)
    yield request.param
    multiprocessing.set_start_method(before, force=True)


def parallel(model, executor=2):
    bound = bind(model, ["x"], ["y"])
    return ParallelModel(bound, as_model(model), [Request("x")], [Request("y")], executor)


def function(f, **options):
    return rb.FunctionModel(lambda x: {"y": f(x)}, {"y": ()}, **options)


def analysed(executor, method=None, beta=None):
    def model(r, s):
        return {"g": r - s**2, "h": r * np.array([1.0, 1.2]) - np.exp(s)}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, ["g", "h"]), method, executor)
    rel.add_random("r", rb.Lognormal(mean="m", cov=0.1))
    rel.add_random("s", rb.Gumbel(mean=1, std=0.2))
    rel.add_failure_mode("g", beta=beta)
    rel.add_failure_mode("h", beta=beta)
    if beta is None:
        rel.add_failure_system("any", ["g", "h"])
    prob = om.Problem()
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.setup()
    prob.set_val("m", 5.0)
    prob.run_model()
    return prob


def test_processes_and_threads_give_the_serial_answer():
    serial = study(None)
    assert study(2) == serial
    for kind in (ThreadPoolExecutor, ProcessPoolExecutor):
        with kind(2) as executor:
            assert study(executor) == serial


@pytest.mark.parametrize(
    ("method", "beta"),
    [(rb.FORM(), None), (rb.SORM(), None), (rb.PMA(), 2.0), (rb.LineSampling(lines=32), 2.0)],
)
@pytest.mark.slow
def test_searches_in_common_batches_give_the_serial_answer(method, beta):
    def answer(executor):
        prob = analysed(executor, method, beta)
        names = ["g:margin", "h:margin"] if beta else ["g:beta", "h:beta", "any:beta"]
        totals = prob.compute_totals(names, ["m"], return_format="array")
        prob.cleanup()
        return [prob[name].tolist() for name in names], totals.tolist(), prob.model.rel.calls

    assert answer(2) == answer(None)


def test_each_worker_builds_the_model_once(tmp_path):
    def factory():
        with open(tmp_path / "builds", "a") as log:
            print(os.getpid(), file=log)
        return om.ExecComp("y = x**2")

    model = parallel(factory)
    for _ in range(3):
        assert np.array_equal(model.run(X)[0], X**2)
    model.close()
    builds = (tmp_path / "builds").read_text().split()
    assert len(builds) == len(set(builds)) == 3


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_a_dead_worker_costs_only_the_point_that_kills_twice(tmp_path, vectorized):
    def crashing(x):
        if np.any(x == 7) and not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            os._exit(1)
        if np.any(x == 30):
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    model = parallel(function(crashing, vectorized=vectorized))
    y, reasons = model.run(X)
    model.close()
    np.testing.assert_array_equal(y, np.where(X == 30, np.nan, X))
    assert list(reasons) == [30] and reasons[30].startswith(WORKER_DIED)


def test_workers_that_always_die_end_in_an_error(monkeypatch):
    monkeypatch.setattr("rbdo_mdao.evaluation.parallel._model._LOST_IN_A_ROW", 2)
    with pytest.raises(RuntimeError, match="Workers died at 2 points in a row"):
        parallel(function(lambda x: os._exit(1))).run(X)


def test_a_broken_executor_and_an_unpicklable_model_get_clear_errors():
    lock = threading.Lock()
    with ProcessPoolExecutor(1) as executor:
        with pytest.raises(TypeError, match="cannot be sent to the executor's workers"):
            parallel(function(lambda x: x + lock.locked()), executor).run(X[:1])
        with pytest.raises(RuntimeError, match="ProcessPoolExecutor died"):
            parallel(function(lambda x: os._exit(1)), executor).run(X[:1])


def test_a_bug_surfaces_with_its_traceback_and_point_and_leaves_no_stale_answers():
    def buggy(x):
        return {}["typo"] if x == 3 else x

    model = parallel(function(buggy))
    with pytest.raises(KeyError) as caught:
        model.run(X)
    text = "".join(traceback.format_exception(caught.value))
    assert "in buggy" in text and "The model was run at x" in text
    unfinished = model.stream(X + 100)
    next(unfinished)
    assert np.array_equal(model.run(X + 10)[0], X + 10)
    model.close()


@pytest.mark.slow
def test_cleanup_and_garbage_collection_end_the_workers():
    before = set(multiprocessing.active_children())
    prob = analysed(2)
    assert len(set(multiprocessing.active_children()) - before) == 2
    prob.cleanup()
    assert set(multiprocessing.active_children()) <= before
    prob.set_val("m", 6.0)
    prob.run_model()
    assert set(multiprocessing.active_children()) - before
    del prob
    gc.collect()
    assert set(multiprocessing.active_children()) <= before


UNGUARDED = """
import os, time, openmdao.api as om, rbdo_mdao as rb
def slow(x):
    os.write(1, b".")
    time.sleep(100)
rel = rb.ReliabilityGroup(rb.FunctionModel(slow, {"g": 2}), executor=2)
rel.add_random("x", rb.Normal(mean=0, std=1))
rel.add_failure_mode("g")
om.Problem(rel).setup().run_model()
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_an_interrupted_script(how, start_method):
    script = (
        f"import multiprocessing, signal; multiprocessing.set_start_method({start_method!r}); "
        f"signal.signal(2, signal.default_int_handler){UNGUARDED}"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, bufsize=0) as run:
        assert run.stdout.read(1) == b"."
        run.send_signal(how)
        # The pipe ends only when every process that holds it has.
        assert select.select([run.stdout], [], [], 30)[0] and run.stdout.read() == b""


class Squarer(om.ExternalCodeComp):
    def setup(self):
        self.add_input("x")
        self.add_output("y")
        self.options["command"] = ["sh", "bin/square.sh"]
        self.options["external_input_files"] = ["in.txt", "data"]

    def compute(self, inputs, outputs):
        Path("in.txt").write_text(str(int(inputs["x"][0])))
        super().compute(inputs, outputs)
        outputs["y"] = float(Path(self.options["external_output_files"][0]).read_text())


@pytest.mark.parametrize("threads", [False, True])
def test_external_codes_keep_their_files_apart(tmp_path, threads):
    for folder in ("bin", "data", "out"):
        Path(folder).mkdir()
    Path("bin/square.sh").write_text(
        "sleep 0.02; x=$(cat in.txt); echo $((x * x + $(cat data/offset))) > out/y.txt"
    )
    Path("data/offset").write_text("5")
    Path("in.txt").write_text("left by a serial run")
    with ThreadPoolExecutor(2) as pool:
        executor = pool if threads else 2
        model = parallel(lambda: Squarer(external_output_files=["out/y.txt"]), executor)
        assert np.array_equal(model.run(X[:6])[0], X[:6] ** 2 + 5)
        model.close()
        with pytest.raises(ValueError, match="Every worker would write to"):
            parallel(lambda: Squarer(external_output_files=[str(tmp_path / "y")]), executor).run(X)
    assert Path("in.txt").read_text() == "left by a serial run"


def test_an_external_code_inside_a_submodel_gets_a_folder_too():
    for folder in ("bin", "data"):
        Path(folder).mkdir()
    Path("bin/square.sh").write_text("sleep 0.02; x=$(cat in.txt); echo $((x * x)) > y.txt")

    def factory():
        inner = om.Problem(reports=False)
        inner.model.add_subsystem("code", Squarer(external_output_files=["y.txt"]), promotes=["*"])
        return om.SubmodelComp(problem=inner, inputs=["x"], outputs=["y"])

    model = parallel(factory)
    assert np.array_equal(model.run(X[:8])[0], X[:8] ** 2)
    model.close()
    assert not Path("y.txt").exists()


ALREADY_RUN = """
import functools, multiprocessing, subprocess, sys, time
from concurrent.futures import ThreadPoolExecutor
import openmdao.api as om, rbdo_mdao as rb

@functools.cache
def helper(kind):
    if kind == "threads":
        return ThreadPoolExecutor(1)
    return subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)

def echo(x):
    if KIND == "threads":
        return {"wrong": abs(helper(KIND).submit(float, x).result(timeout=20) - x)}
    helper(KIND).stdin.write(b"%30.17e\\n" % x)
    time.sleep(0.002 + 0.01 * abs(x))
    return {"wrong": abs(float(helper(KIND).stdout.read(31)) - x)}

KIND = sys.argv[2]
multiprocessing.set_start_method(sys.argv[1])
echo(0.0)
rel = rb.ReliabilityGroup(rb.FunctionModel(echo, {"wrong": ()}), rb.MonteCarlo(samples=64), 2)
rel.add_random("x", rb.Normal(mean=0, std=1))
rel.add_failure_mode("g", output="wrong", upper=1e-9)
om.Problem(rel).setup().run_model()
print(rel.result("g").pf < 1 / 64, rel.calls.values >= 64, rel.calls.failures)
"""


@pytest.mark.parametrize("kind", ["pipe", "threads"])
@pytest.mark.slow
def test_workers_share_nothing_that_the_script_has_started(kind, start_method):
    command = [sys.executable, "-c", ALREADY_RUN, start_method, kind]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["True", "True", "0"], done.stderr


def test_a_model_that_cannot_be_pickled_still_runs():
    lock = threading.Lock()
    model = parallel(function(lambda x: x + lock.locked()))
    assert np.array_equal(model.run(X)[0], X)
    model.close()


@pytest.mark.parametrize("executor", [0, -1, 2.0, True, "mpi", ThreadPoolExecutor])
def test_a_bad_executor_is_refused(executor):
    with pytest.raises((TypeError, ValueError), match="executor must be"):
        rb.ReliabilityGroup(function(abs), executor=executor)

import os

# Before OpenMDAO and NumPy load: no report folders, and no BLAS threads to fight the test workers.
os.environ.setdefault("OPENMDAO_REPORTS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest


@pytest.fixture(autouse=True)
def _work_in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

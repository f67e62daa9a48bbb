import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PYTHONUTF8"] = "1"  # for the commands whose output the tests read

import pytest


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

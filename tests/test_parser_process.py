"""A .mat file is parsed by a second Python, even where `sys.executable` is none."""

import sys

import numpy as np
import pytest
import scipy.io

from jaxpod._files.starts import read_starts


@pytest.fixture
def file(tmp_path):
    scipy.io.savemat(tmp_path / "good.mat", {"starts": np.eye(2)})
    return tmp_path / "good.mat"


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


def test_an_embedding_program_is_not_run_and_the_file_is_read(file, monkeypatch):
    host = program(file.with_name("host"), f"#!/bin/sh\ntouch {file.with_name('ran')}\n")
    for executable in None, "", host:
        monkeypatch.setattr(sys, "executable", executable)
        assert read_starts(file, 2).tolist() == [[1, 0], [0, 1]]
    assert not file.with_name("ran").exists()


@pytest.mark.parametrize("text", [None, "#!/bin/sh\necho hello\n", "no program"])
def test_a_parser_that_cannot_start_does_not_blame_the_file(text, file, monkeypatch):
    monkeypatch.setattr(sys, "executable", text and program(file.with_name("python"), text))
    for prefix in "exec_prefix", "base_exec_prefix":
        monkeypatch.setattr(sys, prefix, str(file.parent))
    with pytest.raises(ValueError, match="could not start"):
        read_starts(file, 2)

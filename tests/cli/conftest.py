import os
import shlex
from unittest import mock

import pytest
from matplotlib.figure import Figure

from torchgmm._cli import main, pictures


@pytest.fixture
def torchgmm(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and in an empty folder. Returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False, draws=False):
        blank = [("fit.png", Figure((1, 1)))]  # drawing takes longer than fitting
        draw = pictures.draw if draws else lambda *_: blank
        with mock.patch.object(pictures, "draw", draw), mock.patch.dict(os.environ):
            status = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert (status != 0) == fails, err
        if fails:
            assert len(err.splitlines()) == 1
            assert len(err) < 400
        return err if fails else out

    return run


@pytest.fixture
def said(torchgmm, capsys):
    """Runs the command, and returns its standard output and error."""

    def run(line):
        assert main(shlex.split(line)) == 0
        return capsys.readouterr()

    return run

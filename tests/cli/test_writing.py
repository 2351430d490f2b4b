import os

import pytest

from softgauge.cli.writing import writing


def test_a_write_that_fails_leaves_the_old_file_and_no_other(tmp_path):
    (path := tmp_path / "fit.html").write_text("old")
    with pytest.raises(OSError, match="full"), writing("--html", path, ()) as file:
        file.write(b"half")
        raise OSError("full")
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"fit.html": "old"}


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with writing("--output", path, ()) as file:
            file.write(b"rows")
        assert (reader.read(), path.is_fifo()) == (b"rows", True)

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import softgauge
from softgauge import cli

PLANT = """
[plant]
timezone = "Europe/Berlin"

[tags]
A = { sigma = 1, unit = "[bold]m3/h", column = "FIT-101.PV" }
B = { sigma = 1 }

[balance.pipe]
every = "10min"
equations = ["A = B"]
"""


@pytest.fixture
def plant(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(PLANT)
    return path


@pytest.fixture
def frame():
    """Half an hour of a flow that rises by 1 each minute, with the second meter 0.2 above the first."""
    flow = np.arange(1.0, 31)
    return pd.DataFrame(
        {"FIT-101.PV": flow, "B": flow + 0.2}, pd.date_range("2025-03-13 11:01", periods=30, freq="min")
    )


@pytest.fixture
def data(tmp_path, frame):
    path = tmp_path / "data.csv"
    frame.to_csv(path, index_label="time")
    return path


@pytest.fixture
def replay(capsys):
    def replay(*arguments):
        with pytest.raises(SystemExit) as raised:
            cli.main(["replay", *map(str, arguments)])
        return raised.value.code, *capsys.readouterr()

    return replay


def test_a_pipe_gets_each_record_as_a_line_of_json(replay, plant, data):
    code, out, _ = replay(plant, data)
    records = [json.loads(line) for line in out.splitlines()]
    assert code == 0
    assert [record["time"] for record in records] == [f"2025-03-13T10:{minute}:00Z" for minute in (10, 20, 30)]
    assert [record["values"]["A"]["value"] for record in records] == pytest.approx([5.6, 15.6, 25.6])


def test_a_setting_can_be_overridden(replay, plant, data):
    _, out, _ = replay(plant, data, "--set", "balance.pipe.every=30min", "--set", "plant.timezone=UTC")
    assert json.loads(out)["time"] == "2025-03-13T11:30:00Z"


def test_overlapping_files_in_any_order_give_the_same_records(replay, plant, data, frame, tmp_path, caplog):
    frame[12:][::-1].to_csv(tmp_path / "late.csv")
    frame[:17].to_csv(tmp_path / "early.csv")
    assert replay(plant, tmp_path / "late.csv", tmp_path / "early.csv")[1] == replay(plant, data)[1]
    assert "10 of 70 samples were not used: 10 repeated" in caplog.text


def test_a_terminal_gets_a_summary_in_which_markup_stays_text(replay, plant, data, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    _, out, _ = replay(plant, data)
    for part in ("60 samples gave 3 records", "closed in 3 of 3 blocks", "25.60", "[bold]m3/h"):
        assert part in out


def test_a_fault_in_the_last_line_is_found_before_any_record_is_printed(replay, plant, data):
    data.write_text(data.read_text() + "Later,465,471\n")
    code, out, err = replay(plant, data)
    assert (code, out) == (2, "")
    assert err.startswith(f"softgauge: {data}: line 32, column 'time': 'Later'")


def test_what_the_engine_refuses_names_the_plant_file(replay, plant, data):
    code, _, err = replay(plant, data, "--set", "estimator.tank.model=aeratoin")
    assert code == 2
    assert err.startswith(f"softgauge: {plant}: estimator.tank.model: ")


def test_data_too_short_for_a_record_are_pointed_out(replay, plant, data, frame, caplog):
    frame[:3].to_csv(data)
    assert replay(plant, data)[:2] == (0, "")
    assert "no records" in caplog.text


def test_a_reader_that_leaves_early_causes_no_noise(plant, data):
    command = [sys.executable, "-m", "softgauge", "replay", plant, data]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_the_library_gives_a_row_for_each_value(plant, data):
    result = softgauge.replay(plant, data)
    assert result["name"].tolist() == ["A", "B"] * 3
    assert result["time"].iloc[0] == pd.Timestamp("2025-03-13T10:10Z")
    assert result["measured"].tolist() == pytest.approx([5.5, 5.7, 15.5, 15.7, 25.5, 25.7])
    assert result["passed"].all()


@pytest.mark.parametrize(
    "shape",
    [
        lambda frame: frame,
        lambda frame: frame.reset_index(),
        lambda frame: frame.assign(time=frame.index),
        lambda frame: frame.reset_index().astype(str),
        lambda frame: frame.tz_localize("Europe/Berlin").tz_convert("Asia/Tokyo"),
    ],
)
def test_a_frame_gives_what_its_file_gives(plant, data, frame, shape):
    pd.testing.assert_frame_equal(softgauge.replay(plant, shape(frame)), softgauge.replay(str(plant), [str(data)]))


def test_a_frame_that_lacks_a_tag_is_refused(plant, frame):
    with pytest.raises(ValueError, match="the frame: No column is called 'B'"):
        softgauge.replay(plant, frame.drop(columns="B"))


def test_no_records_are_an_empty_frame_with_the_same_columns(plant, frame):
    empty = softgauge.replay(plant, frame[:3])
    assert empty.empty
    assert empty.columns.equals(softgauge.replay(plant, frame).columns)

"""No command writes over a run in progress, or over a file that is not of its own kind."""

import shutil

import pytest

from relnav_io.outputs import hold

from support import DATA, refusal, relnav

DETECTIONS = DATA / "box_blackout/detections.csv"


@pytest.mark.parametrize("command", [("process", DETECTIONS, "--overwrite"), ("dataset", "envisat", "--frames", 1)])
def test_a_folder_that_a_run_is_writing_is_refused_and_keeps_its_files(tmp_path, command):
    (tmp_path / "estimate.csv").write_text("t\n0\n")
    hold(tmp_path)
    assert "another run is writing there" in refusal(*command, "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["t\n0\n"]


@pytest.mark.parametrize(
    "command",
    [
        ("report", DATA / "format_1"),
        ("pose", DETECTIONS),
        ("truth", "demo"),
        ("calibrate-noise",),
        ("record-errors", "demo"),
        ("train", "envisat"),
    ],
    ids=lambda command: command[0],
)
def test_a_file_of_another_kind_is_not_replaced(tmp_path, command):
    (thesis := tmp_path / "thesis.html").write_text("<!doctype html><title>My thesis</title>")
    assert "delete it, or choose another --out" in refusal(*command, "--out", thesis)
    assert thesis.read_text() == "<!doctype html><title>My thesis</title>"


def test_an_earlier_report_is_replaced(tmp_path):
    for name in ("first", "second"):
        relnav("report", shutil.copytree(DATA / "format_1", tmp_path / name), "--out", page := tmp_path / "page.html")
        assert f'"name":"{name}"' in page.read_text()

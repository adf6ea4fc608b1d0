import csv
import math

import numpy as np
import pytest

from relnav_io.errors import InputError
from relnav_io.tables import number_cells, number_lines, read_columns, text_cell


def read(path, text, encoding="utf-8"):
    path.write_text(text, encoding=encoding)
    return read_columns(path, ["t"], ["cause"], math.inf)


def test_numbers_of_any_size_are_written_exactly_and_read_back_exactly(tmp_path):
    rng = np.random.default_rng(900)
    table = rng.normal(size=(1200, 3)) * 10.0 ** rng.integers(-300, 300, (1200, 3))
    lines = list(map(number_cells, table))
    assert [list(map(float, line.split(","))) for line in lines] == table.tolist()
    columns = read(tmp_path / "a.csv", "\n".join(["t,x,y", *lines, ""]))
    assert np.column_stack(list(columns.values())).tolist() == table.tolist()


def test_a_whole_number_has_no_decimals_and_nan_is_an_empty_cell():
    assert number_cells([10.0, math.nan, math.nan, 0.05, np.int64(3)]) == "10,,,0.05,3"


def test_text_survives_a_csv_reader_and_is_never_a_formula():
    texts = ['a "b", c', "two\nlines", "=1+1", ""]
    assert next(csv.reader([",".join(map(text_cell, texts))])) == ['a "b", c', "two\nlines", "'=1+1", ""]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('t,x,y,cause\n0,,,"a, b"\n1,0.5,,\n2,7', "utf-8"),
        ("T;X;Y;Cause\r\n0;;;a, b\r\n1;0,5;;\r\n", "utf-16"),
        ('t,x,y,cause\n0,,,"a, b"\n\n1,.5,n/a,\n', "utf-8-sig"),
    ],
)
def test_a_table_reads_the_same_after_a_kill_or_a_spreadsheet(tmp_path, text, encoding):
    columns = read(tmp_path / "a.csv", text, encoding)
    assert columns.pop("cause").tolist() == ["a, b", ""]
    np.testing.assert_equal(columns, {"t": [0, 1], "x": [np.nan, 0.5], "y": [np.nan, np.nan]})


@pytest.mark.parametrize("row", ["1,far", "1,Infinity", ",2", "1,2,3", "1,true"])
def test_a_bad_row_is_named_by_its_line(tmp_path, row):
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path / "a.csv", f"t,x\n0,1\n{row}\n")


def test_a_long_row_does_not_make_up_for_a_short_one(tmp_path):
    with pytest.raises(InputError, match="line 2"):
        read(tmp_path / "a.csv", "t,x\n0,1,2\n3\n")


def test_a_whole_table_has_the_cells_of_its_rows():
    assert number_lines(np.array([[1.0, np.nan], [np.nan, np.nan], [0.5, 20.0]])) == ["1,", ",", "0.5,20"]
    assert number_lines(np.empty((0, 2))) == []

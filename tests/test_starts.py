"""Files of starts, as people and their programs save them."""

import numpy as np
import pytest

import jaxpod
from jaxpod._files.starts import read_starts

STARTS = [[0.5, -1.25, 3.0], [2.0, 0.125, -0.75]]


def read(folder, text, size=3, encoding="utf-8"):
    (folder / "starts.csv").write_text(text, encoding)
    return read_starts(folder / "starts.csv", size).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25,3\n2,0.125,-0.75",
        "x1,x2,x3\nm,-,K\n0.5,-1.25,3\n2,0.125,-0.75\n",
        "Starts of run 7,,\n,,\nx,y,z\n0.5,-1.25,3\n\n2,0.125,-0.75\n,,\n",
        "Starts of run 7\n0.5 -1.25 3\n2 1.25D-1 -0.75\n",
        ",0,1,2\n0,0.5,-1.25,3.0\n1,2.0,0.125,-0.75\n",
        "0,1,2\n0.5,-1.25,3.0\n2.0,0.125,-0.75\n",
        "\t0\t1\t2\n0\t0.5\t-1.25\t3.0\n1\t2.0\t0.125\t-0.75\n",
        ",a,b,c\n17,0.5,-1.25,3.0\n4,2.0,0.125,-0.75\n",
        "run,0,1,2\nhot,0.5,-1.25,3.0\ncold,2.0,0.125,-0.75\n",
        '"","V1","V2","V3"\n"1",0.5,-1.25,3\n"2",2,0.125,-0.75\n',
        ",x,,y,z,\n,0.5,,-1.25,3,\n,2,,0.125,-0.75,\n",
        "1,0.5,-1.25,3\n2,2,0.125,-0.75\n",
        "sep=;\nNr;x;y;z\n1;0,5;-1,25;3\n2;2;0,125;-0,75\n",
        '"0,5","-1,25",3\n2,"0,125","-0,75"\n',
        ",0,1\n0,0.5,2.0\n1,-1.25,0.125\n2,3.0,-0.75\n",
        "first,second\n0.5,2\n-1.25,0.125\n3,-0.75\n",
    ],
)
def test_titles_headings_and_row_numbers_are_skipped(text, tmp_path):
    assert read(tmp_path, text) == read(tmp_path, text, encoding="utf-16") == STARTS


def test_starts_that_look_like_numbering_are_kept(tmp_path):
    assert read(tmp_path, "0,1,2\n1,0,0\n2,0,1") == [[0, 1, 2], [1, 0, 0], [2, 0, 1]]
    assert read(tmp_path, "x\n1\n2\n3\n", 1) == [[1], [2], [3]]
    with pytest.warns(jaxpod.TrustWarning, match="taken for pandas' headings"):
        assert read(tmp_path, "0,1\n0.5,0.25\n", 2) == [[0.5, 0.25]]
    with pytest.warns(jaxpod.TrustWarning, match="looks like pandas' headings"):
        assert len(read(tmp_path, "0,1,2\n0.5,1,0.25\n")) == 2


@pytest.mark.parametrize(
    "text, message",
    [
        ("x,y,z\n1,,3\n4,5,6", "Line 2 has an empty cell in column 2"),
        (",2,3\n4,5,6", "Line 1 has an empty cell in column 1"),
        (",0,1,2\n0,1.0,2.0,\n1,4.0,5.0,\n2,4.0,5.0,", "Line 2 has an empty cell in column 4"),
        ("1,2,3\n4,5", "Line 2 has an empty cell in column 3"),
        ("oops,2,3\n4,5,6", "Line 1 has 'oops'"),
        ("x,y,z\n#N/A,#N/A,#N/A\n4,5,6", "Line 2 has '#N/A'"),
        ("# made today\n1;2;3\n4;nan;6", "Line 3 has 'nan'"),
        ("1,2,3\n4,5,6\n7,8,9,10", "Line 3 has 4 cells"),
        (",a,b\n0,1.5,2.5\n1,3.5,4.5", r"2 row\(s\) of 2 number"),
        ("1,234\t2\t3\n4\t5\t6", "two ways"),
        ("x,y,z\n", "no numbers"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_a_large_table_is_read_alike(tmp_path, random):
    starts = random.normal(size=(60, 700))
    lines = [",".join(["", *map(str, range(700))])]
    lines += [",".join(map(str, [k, *row])) for k, row in enumerate(starts.tolist())]
    assert np.array_equal(read(tmp_path, "\n".join(lines), 700), starts)
    lines[30] = lines[30].rpartition(",")[0]
    with pytest.raises(ValueError, match="Line 31 has an empty cell"):
        read(tmp_path, "\n".join(lines), 700)

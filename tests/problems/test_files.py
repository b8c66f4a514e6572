"""The readers of the conic libraries, on small files with answers that can be worked out on paper."""

import gzip

import numpy as np
import pytest

from problems.conic import clarabel_form, library
from problems.conic.files import FormatError, read_cbf, read_sdpa

# The most 10 - c - s - t, with c >= exp(2), 2 s >= 3^2 and t >= |(3, 4)|.
CBF = """# every cone that is read
VER
2

OBJSENSE
MAX

VAR
6 3
EXP 3
L+ 1
F 2

CON
10 4
L= 2
QR 3
Q 3
L- 2

OBJACOORD
3
0 -1
3 -1
4 -1

OBJBCOORD
10

ACOORD
6
0 1 1
1 2 1
2 3 1
5 4 1
8 5 1
9 5 -1

BCOORD
8
0 -1
1 -2
3 1
4 3
6 3
7 4
8 -7
9 7
"""
# The least x + y, with x y >= 1 and x >= 2.
SDPA = """" a comment
2 = mDIM
2 = nBLOCK
{2, -2}
1.0 1.0
0 1 1 2 -1
1 1 1 1 1
2 1 2 2 1
0 2 1 1 2
1 2 1 1 1
2 2 2 2 1
"""
FILES = {"cbf": (read_cbf, CBF), "sdpa": (read_sdpa, SDPA)}
ENCODINGS = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
}


def read(tmp_path, form, content):
    path = tmp_path / "problem"
    path.write_bytes(content)
    return FILES[form][0](path)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("form", "x", "value"), [("cbf", [np.e**2, 1, 2, 4.5, 5, 7], 0.5 - np.e**2), ("sdpa", [2, 0.5], 2.5)]
)
def test_a_file_means_what_its_format_says(tmp_path, form, x, value, encoding):
    program = read(tmp_path, form, ENCODINGS[encoding](FILES[form][1]))
    found = np.array(clarabel_form.solve(clarabel_form.standard(program)).x)
    np.testing.assert_allclose(found, x, atol=1e-6)
    assert program.value(found) == pytest.approx(value)


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("cbf", "OBJBCOORD\n10", "INT\n1\n0", "line 27: the section 'INT' is not supported"),
        ("cbf", "EXP 3", "EXP* 3", r"the cone EXP\* is not supported"),
        ("cbf", "EXP 3", "EXP 4", "cannot have size 4"),
        ("cbf", "6 3\nEXP", "7 3\nEXP", "6 entries, but 7 were announced"),
        ("cbf", "VER\n2", "VER\n9", "version 9"),
        ("cbf", "MAX", "MOST", "expected MIN or MAX"),
        ("cbf", "OBJSENSE\nMAX", "", "without a section OBJSENSE"),
        ("cbf", "8 5 1", "8 6 1", "variable 6 is not between 0 and 5"),
        ("cbf", "8 5 1", "0 1 1", "given before"),
        ("cbf", "8 5 1", "8 5 nan", "a finite value"),
        ("cbf", "9 7\n", "", "the file ends"),
        ("sdpa", "1.0 1.0", "1.0", "expected 2 finite costs"),
        ("sdpa", "1.0 1.0", "1,5 1,5", "expected 2 finite costs"),
        ("sdpa", "2 2 2 2 1", "2 2 1 2 1", "block 2 is diagonal"),
        ("sdpa", "2 2 2 2 1", "2 3 1 1 1", "block 3 is not between 1 and 2"),
        ("sdpa", "2 2 2 2 1", "0 1 2 1 5", "mirror image"),
        ("sdpa", SDPA, "", "the file ends"),
    ],
)
def test_bad_content_is_refused_with_its_place(tmp_path, form, old, new, message):
    with pytest.raises(FormatError, match=message):
        read(tmp_path, form, FILES[form][1].replace(old, new).encode())


def test_a_cut_archive_is_refused(tmp_path):
    with pytest.raises(FormatError, match="damaged"):
        read(tmp_path, "cbf", gzip.compress(CBF.encode())[:-20])


def test_the_verdict_needs_the_value_the_rows_and_the_status(tmp_path):
    instance = library.Instance("small", read(tmp_path, "sdpa", SDPA.encode()), 2.5)
    assert instance.verdict("solved", np.array([2, 0.5])) == "right"
    assert instance.verdict("solved", np.array([2, 0.6])) == "WRONG"
    assert instance.verdict("solved", np.array([2.1, 0.4])) == "WRONG"
    assert instance.verdict("infeasible", np.zeros(2)) == "WRONG"
    assert instance.verdict("out_of_steps", np.zeros(2)) == "unsolved"

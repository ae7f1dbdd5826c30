import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream._utils import text
from alcmv_stream.errors import InputError

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, end):
    path = tmp_path / "a.txt"
    path.write_bytes(f"Fp1 (µV);Größe{end}1,5;2{end}".encode(encoding))
    assert text.read_text(path) == "Fp1 (µV);Größe\n1,5;2\n"


def test_what_is_not_a_small_text_file_is_refused(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(256)) * 4)
    (tmp_path / "line").write_text("x" * (text.MAX_LINE + 1))
    with (tmp_path / "large").open("wb") as file:
        file.truncate(text.MAX_TEXT_BYTES + 1)
    causes = {"binary": "not a text", "line": "a line of over", "large": "larger", "none": "exist", "": "folder"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            text.read_text(tmp_path / name)


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1,5", 1.5), (" −2.5 ", -2.5), ("1.234,5", 1234.5), ("1,234.5", 1234.5), ("1,5E-3", 0.0015), (".5", 0.5)],
)
def test_numbers_as_people_write_them(cell, value):
    assert text.parse_number(cell) == value


@pytest.mark.parametrize("cell", ["", "Fp1", "1_000", "1.2.3", "12:30", "e5", "-"])
def test_other_cells_are_not_numbers(cell):
    assert text.parse_number(cell) is None


@given(
    st.lists(st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=4), min_size=3, max_size=5),
    st.sampled_from([(",", "."), (", ", "."), *((gap, mark) for gap in "\t;| " for mark in ".,")]),
)
def test_the_separator_is_told_from_the_decimal_mark(rows, style):
    gap, mark = style
    lines = [gap.join(f"{value:.3f}".replace(".", mark) for value in row) for row in rows]
    separator = text.find_separator(lines)
    for line, row in zip(lines, rows, strict=True):
        assert [text.parse_number(cell) for cell in text.split_cells(line, separator)] == pytest.approx(row, abs=1e-3)


def test_a_stray_byte_spoils_nothing_and_the_local_code_page_is_used(monkeypatch):
    from alcmv_stream._utils.text import decode

    assert decode("Dü".encode() + b"\xeb") == "Düë"
    monkeypatch.setattr("locale.getencoding", lambda: "cp932")
    assert decode("左手".encode("cp932")) == "左手"

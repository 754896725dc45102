import bz2
import gzip
import os

import pytest

from supercharger.errors import InputError
from supercharger.textfile import read_lines, read_text

TEXT = 'name = "Zürich 🚀"\n\n  asn = 64496\n'
ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_way_of_saving_reads_the_same(saved, encoding, mark, pack):
    for newline in ("\n", "\r\n", "\r"):
        assert read_text(saved(pack((mark + TEXT.replace("\n", newline)).encode(encoding)))) == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_characters_and_line_breaks_may_straddle_chunks(saved, encoding):
    assert read_text(saved(("🚀x\r\n" * 100_000).encode(encoding))) == "🚀x\n" * 100_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\r\nb\r\n# Zürich\r\n".encode("latin-1"), "line 3: not text: byte 0xfc is not UTF-8"),
        (b"\xef\xbb\xbfa\nb\n\xfc\n", "line 3: not text: byte 0xfc"),
        (b"line\n" * 50_000 + b"\xff\n", "line 50001: not text"),
        (b"first\n\0\0", "line 2: not text: it holds a zero byte"),
        (b"a\ncaf\xe9", "line 2: the file is cut short"),
        (gzip.compress(b"asn = 1\n")[:-4], "cut short"),
        (gzip.compress(b"asn = 1\n")[:-8] + bytes(8), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_file_place_and_cause(saved, content, message):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read_text(saved(content))


def test_a_missing_file_and_a_directory(tmp_path):
    with pytest.raises(InputError, match="gone: no such file"):
        read_text(tmp_path / "gone")
    with pytest.raises(InputError, match="is a directory"):
        read_text(tmp_path)


def test_an_empty_file_is_empty_text(saved):
    assert read_text(saved(b"")) == ""


def test_lines_keep_their_numbers_through_a_pipe(tmp_path):
    source, sink = os.pipe()
    os.write(sink, gzip.compress(b"a\n\n  b \nc"))
    os.close(sink)
    lines = list(read_lines(tmp_path / f"/dev/fd/{source}", pytest.fail))
    os.close(source)
    assert lines == [(1, "a"), (3, "b"), (4, "c")]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: bz2.compress(data, 1)])
def test_a_cut_stream_gives_its_whole_lines_and_one_warning(saved, pack):
    packed = pack("".join(f"line {number}\n" for number in range(1, 30_000)).encode())
    warnings = []
    lines = list(read_lines(saved(packed[: len(packed) * 2 // 3]), warnings.append))
    assert len(lines) > 10_000
    assert all(line == f"line {number}" for number, line in lines)
    assert len(warnings) == 1
    assert f"cut short in line {len(lines) + 1}" in warnings[0]

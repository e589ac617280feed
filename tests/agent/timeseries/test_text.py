import subprocess
import sys

import pytest

from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_protocol.errors import InputError

TEXT = "name = 'Café €'\nslots = 96\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, save, encoding, newline):
    name = save(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / name, max_bytes=1000) == TEXT


def test_a_named_code_page(tmp_path, save):
    path = tmp_path / save("Zużycie".encode("cp1250"))
    assert read_text(path, max_bytes=99, encoding="cp1250") == "Zużycie"
    with pytest.raises(InputError, match="'klingon' is unknown"):
        read_text(path, max_bytes=99, encoding="klingon")


def test_what_is_not_text_is_refused(tmp_path, save):
    for name, cause in [
        ("absent.csv", "no such file"),
        (".", "is a directory"),
        (save("x" * 101), "the limit is 100"),
        (save(b"\x1f\x8b\x08\x00abcdefgh"), "binary"),
        ("a\0b", "not a possible name"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, max_bytes=100)


def test_an_agent_that_reads_no_data_file_imports_no_reader():
    code = (
        "import sys, peakmesh_agent.timeseries.files.spec, peakmesh_agent.timeseries.files.text\n"
        "print(*sorted(m for m in sys.modules if '.files.' in m or m == 'openpyxl'))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert loaded == [
        "peakmesh_agent.timeseries.files.spec",
        "peakmesh_agent.timeseries.files.text",
    ]

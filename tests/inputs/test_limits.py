"""Past each limit comes a refusal, from a process that has too little memory and time to read the input."""

import os
import re
import resource
import struct

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from support import run_command
from table_files import edit_part, workbook

MEMORY, CPU_SECONDS = 1500 * 2**20, 20
HEADER = "name,contracts,exposure,pd,weight,lgd\n"
ROW = "A,1,1,0,0,0\n"
NPI = 'model = "npi"\ninsurers = [{ name = "N", sp = "A" }]\n'
DEAL = '[[deals]]\nname = "d"\nshares = { N = 1 }\n'


def segments(name, make):
    def write(folder):
        make(folder / name)
        return f'model = "creditrisk+"\nsegments = "{name}"'

    return write


def text(content, times=1, before=HEADER):
    return segments("t.csv", lambda path: path.write_text(before + content * times))


def sparse(path):
    with path.open("wb") as file:
        file.truncate(20 * 10**9)


def sheet(path, cells=()):
    book = workbook([HEADER.strip().split(","), ["A", 1, 1, 0, 0, 0]])
    for cell in cells:
        book.active[cell] = 1
    book.save(path)


def expanding(path):
    sheet(path)
    edit_part(path, lambda xml: xml.replace(b"<sheetData>", b"<sheetData>" + b" " * 10**8))


def understating(path):
    """Its directory gives the sheet a tenth of a megabyte."""
    expanding(path)
    raw = bytearray(path.read_bytes())
    struct.pack_into("<I", raw, raw.rindex(b"xl/worksheets/sheet1.xml") - 22, 10**5)
    path.write_bytes(raw)


def sharing(path):
    """One long text, which a hundred thousand cells refer to."""
    sheet(path)
    rows = b"".join(b'<row r="%d"><c r="A%d" t="s"><v>0</v></c></row>' % (row, row) for row in range(3, 100_000))
    edit_part(path, lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))
    edit_part(path, lambda _: b"<sst><si><t>%s</t></si></sst>" % (b"x" * 32_000), "xl/sharedStrings.xml")


def tall(path):
    batch = pyarrow.table({"name": np.zeros(10**6, np.int64)})
    with pyarrow.parquet.ParquetWriter(path, batch.schema) as writer:
        for _ in range(30):
            writer.write_table(batch)


def long_schedule(folder):
    header = "period,debt,pd,value_B,value_BB,value_BBB,value_A,value_AA,value_AAA\n"
    (folder / "s.csv").write_text(header + "1,1,0,1,1,1,1,1,1\n" * 10**6)
    return NPI + DEAL + 'schedule = "s.csv"'


CASES = {
    "bytes": (segments("t.csv", sparse), "the limit is 500 MB"),
    "rows": (text("\n", 6 * 10**6), "the limit is 5,000,000"),
    "columns": (text(",", 10**7, HEADER.strip()), "the limit is 16,384"),
    "a wide row": (text(",", 10**7, HEADER + ROW * 200), "the limit is 16,384"),
    "a long cell": (text("x", 10**7), "a cell is too long"),
    "segments": (text(ROW, 2 * 10**6), "at most 10,000"),
    "periods": (long_schedule, "at most 1,200"),
    "deals": (lambda _: NPI + DEAL * 10_001, "at most 10,000"),
    "scenarios": (lambda _: "scenarios = 1e16\n" + NPI, "scenarios: .* out of range"),
    "a job's bytes": (lambda _: "#" * (21 * 10**6), "the limit is 20 MB"),
    "brackets": (lambda _: "a = " + "[" * 10**5, "nest too deeply"),
    "keys": (lambda _: "a." * 10**5 + "a = 1", "nest too deeply"),
    "a far cell": (segments("t.xlsx", lambda path: sheet(path, ["XFD1048576"])), "row 1,048,576 and column XFD"),
    "an expanding sheet": (segments("t.xlsx", expanding), "200 times its size"),
    "an understated sheet": (segments("t.xlsx", understating), "not a workbook"),
    "a shared text": (segments("t.xlsx", sharing), "the limit is 1,000 MB"),
    "Parquet rows": (segments("t.parquet", tall), "30,000,000 rows"),
    "a pipe": (segments("t.csv", os.mkfifo), "not a file"),
    "a device": (segments("t.csv", lambda path: path.symlink_to("/dev/zero")), "not a file"),
}


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_quick_and_clear_refusal(case, tmp_path):
    write, message = CASES[case]
    (tmp_path / "job.toml").write_text(write(tmp_path))
    run = run_command("submit", "job.toml", cwd=tmp_path, preexec_fn=cap)
    assert run.returncode == 2, run.stderr[-1000:]
    assert re.search(message, run.stderr), run.stderr[-1000:]
    assert not (tmp_path / "job.zarr").exists()

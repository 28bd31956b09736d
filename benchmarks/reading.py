"""Do time and memory grow in step with the number of target values, and are refusals quick?"""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from benchmarks.direct import posed
from calibrant_core.errors import InputError
from calibrant_core.formats.documents import Document, read_document

_Found = TypeVar("_Found")
_KEYS: Document = {"index": ["year", "town"], "columns": ["y"]}


def _rows(count: int) -> list[tuple[int, str, float]]:
    return [(1900 + at % 100, f"town {at // 100}", at * 1.25) for at in range(count)]


def _plain(count: int) -> bytes:
    return ("year,town,y\n" + "".join(f"{a},{b},{c}\n" for a, b, c in _rows(count))).encode()


def _german(count: int) -> bytes:
    body = "".join(f"{a};{b};{c:_.2f} p\n" for a, b, c in _rows(count))
    body = body.replace(".", ",").replace("_", ".")
    return f"Bevölkerung\n\nyear;town;y\n{body}\nQuelle: Amt\n".encode("cp1252")


def _wide(count: int) -> bytes:
    rows = (f"town {t}," + ",".join(map(str, range(t, t + 100))) for t in range(count // 100))
    return "\n".join(["town," + ",".join(map(str, range(1900, 2000))), *rows]).encode()


def _json(count: int) -> bytes:
    return json.dumps([{"year": a, "town": b, "y": c} for a, b, c in _rows(count)]).encode()


def _workbook(count: int) -> bytes:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for line in _wide(count).decode().splitlines():
        sheet.append([int(cell) if cell.isdigit() else cell for cell in line.split(",")])
    book.save(saved := io.BytesIO())
    return saved.getvalue()


FORMS: dict[str, Callable[[int], bytes]] = {
    "CSV": _plain,
    "CSV with titles, decimal commas and flags": _german,
    "CSV with years across": _wide,
    "JSON": _json,
    "xlsx with years across": _workbook,
}


def _load(data: bytes) -> tuple[float, float]:
    """Seconds, and the megabytes by which this fresh process grew."""
    import openpyxl  # noqa: F401

    job = {"parameters": {"x": {"min": 0, "max": 1}}, "targets": [_KEYS | {"file": "data"}]}
    before, began = _megabytes("VmRSS"), time.perf_counter()
    posed(job, {"data": data})
    return time.perf_counter() - began, _megabytes("VmHWM") - before


def _sample(rows: int, messy: bool) -> bytes:
    """Twenty columns, of which a job uses four."""

    def line(at: int) -> str:
        income = "" if messy and at % 1000 == 999 else f"{at % 9973 * 3.25}"
        text = f"{at},{'fm'[at % 2]},r{at % 12},{income},{1 + at % 7 / 4},{'1,' * 14}0\n"
        return text.replace(",", ";").replace(".", ",").replace(";r3;", ';"r3";') if messy else text

    header = ",".join(["id", "sex", "region", "income", "w", *(f"q{at}" for at in range(15))])
    body = "".join(map(line, range(rows)))
    if messy:
        return f"Bevölkerung\n\n{header.replace(',', ';')}\n{body}\nQuelle: Amt\n".encode("cp1252")
    return f"{header}\n{body}".encode()


def _checked(folder: Path) -> tuple[float, float]:
    """The CPU seconds and megabytes of `calibrant check`."""
    command = [sys.executable, "-m", "calibrant", "check", "."]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, used = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("the sample was refused")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1000


def samples(rows: int) -> None:
    job = {
        "method": "reweight",
        "sample": {"file": "sample.csv", "weight": "w"},
        "totals": {"sex": {"f": rows, "m": rows}},
        "estimates": ["mean(income)"],
        "by": ["region"],
    }
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch)).joinpath("job.yaml").write_text(json.dumps(job))
        for messy in (False, True):
            (folder / "sample.csv").write_bytes(_apart(_sample, rows, messy))
            seconds, megabytes = _checked(folder)
            kind = "messy" if messy else "clean"
            print(f"a {kind} sample: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)


def _megabytes(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1000


def _apart(function: Callable[..., _Found], *arguments: object) -> _Found:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        return pool.submit(function, *arguments).result()


def _zip_bomb() -> bytes:
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 1_000_000_000)
    return saved.getvalue()


def _refusal_seconds(attempt: Callable[[], object]) -> float:
    began = time.perf_counter()
    with suppress(InputError):
        attempt()
        raise AssertionError("it was not refused")
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, default=1_000_000)
    count = parser.parse_args().values
    samples(count)
    for name, make in FORMS.items():
        small, large = (_apart(_load, _apart(make, size)) for size in (count // 10, count))
        ratios = f"{large[0] / small[0]:.1f} and {large[1] / small[1]:.1f} times those of a tenth"
        print(f"{name}: {large[0]:.1f} s, {large[1]:.0f} MB; {ratios}", flush=True)
    aliases = "a0: &a0 [x, x]\n" + "".join(
        f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(29)
    )
    records = b"[" + b'{"y":1},' * 6_000_000 + b'{"y":1}]'
    bomb, long, over = _zip_bomb(), b"year,town,y\n" + b"1,a,1\n" * 6_000_000, _plain(1_100_000)
    for name, attempt in {
        "a YAML alias bomb": lambda: read_document(aliases.encode(), "job.yaml"),
        "an xlsx of a gigabyte of spaces": lambda: _load(bomb),
        "6 million rows": lambda: _load(long),
        "6 million rows of JSON": lambda: _load(records),
        "1.1 million target values": lambda: _load(over),
    }.items():
        print(f"{name}: refused in {_refusal_seconds(attempt):.2f} s")


if __name__ == "__main__":
    main()

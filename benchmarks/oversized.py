"""Small files that would take gigabytes, if they were read. Run it to see what they cost."""

import gzip
import io
import re
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.nights import Company, Shape, this_checkout


def workbook(*, says_its_size: bool = True) -> bytes:
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["experiment_id", "completed_at", "p_value"])
        sheet.write_row(1, 0, ["a", "2024-03-01", 0.5])
        sheet.write("CQ1048576", "stray")
    if says_its_size:
        return content.getvalue()
    with zipfile.ZipFile(content) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<dimension [^>]*>", b"", old.read(name)))
    return out.getvalue()


def parquet(*, nested: bool = False) -> bytes:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet

    rows = 100_000
    notes = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 40_000])
    columns = {"experiment_id": ["a"] * rows, "completed_at": ["2024-03-01"] * rows}
    columns["p_value"] = [0.5] * rows
    columns["notes"] = pa.ListArray.from_arrays(range(rows + 1), notes) if nested else notes
    pyarrow.parquet.write_table(pa.table(columns), out := io.BytesIO(), store_schema=False)
    return out.getvalue()


def gzipped() -> bytes:
    return gzip.compress(b"experiment_id,p_value\n") + gzip.compress(b"a,0.5\n" * 2**22) * 60


FILES: dict[str, Callable[[], bytes]] = {
    "stray.xlsx": workbook,
    "unsized.xlsx": lambda: workbook(says_its_size=False),
    "repeated.parquet": parquet,
    "nested.parquet": lambda: parquet(nested=True),
    "packed.csv.gz": gzipped,
}


def main() -> None:
    """Put each file beside a good one, which must be decided while the other is named."""
    print("| File | Size | The whole run | Memory |\n|---|--:|--:|--:|")
    for name, make in {"none": bytes, **FILES}.items():
        with tempfile.TemporaryDirectory() as folder:
            company = Company(Path(folder), this_checkout(), Shape(families=1))
            Path(folder, "fdrflow.toml").write_text('[[sources]]\npath = "inbox/*"\n')
            company.add_results(20)
            if content := make():
                Path(folder, "inbox", name).write_bytes(content)
            cost = company.command(
                "run", "--direct", expect=name * bool(content), status=bool(content)
            )
            company.command("explain", "experiment-0-19", expect="threshold")
        size = f"{len(content) / 1e3:,.0f} KB"
        print(f"| {name} | {size} | {cost.seconds:.1f} s | {cost.megabytes:.0f} MB |")


if __name__ == "__main__":
    main()

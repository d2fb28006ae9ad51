"""Time and memory of reading six columns of a wide file, beside other ways to get them.

    python -m benchmarks.reading [--rows 2500] [--columns 5000]

Each read runs in a fresh process, after its imports. Memory is the growth of the peak (on Linux).
The release comes from this repository's history.
"""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from benchmarks.common import Rows, machine, markdown, seconds

_ROOT = Path(__file__).parents[1]
_RELEASE = "7c4a8d0"
_PROBE = """
import json, pathlib, time
import pandas as pd, pyarrow.feather, pyarrow.parquet, pyreadstat
from {readers} import as_frame
def kilobytes(key):
    return int(pathlib.Path("/proc/self/status").read_text().split(key)[1].split()[0])
path, names = {path!r}, {names!r}
before, started = kilobytes("VmRSS:"), time.perf_counter()
frame = {call}
spent, grown = time.perf_counter() - started, kilobytes("VmHWM:") - before
print(json.dumps([spent, grown / 1024, frame[names].sum().astype(int).tolist()]))
"""
_OURS = "as_frame(path, names)"
# How to write each format, and its own library's way to read some columns.
_FORMATS = {
    "csv": (lambda d, path: d.to_csv(path, index=False), "pd.read_csv(path, usecols=names)"),
    "dta": (
        lambda d, path: d.to_stata(path, write_index=False, version=118),
        "pyreadstat.read_dta(path, usecols=names)[0]",
    ),
    "sav": (
        lambda d, path: pyreadstat.write_sav(d, path, row_compress=True),
        "pyreadstat.read_sav(path, usecols=names)[0]",
    ),
    "parquet": (pd.DataFrame.to_parquet, "pd.read_parquet(path, columns=names)"),
    "feather": (pd.DataFrame.to_feather, "pd.read_feather(path, columns=names)"),
}


def measure(package: Path, call: str, path: Path, names: list[str]) -> tuple[str, list[int]]:
    # The release that is compared has its readers in another folder.
    readers = "heapbayes.io.readers" if package == _ROOT else "heapbayes.data.readers"
    code = _PROBE.format(readers=readers, path=str(path), names=names, call=call)
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=package, stdout=subprocess.PIPE, check=True
    )
    spent, megabytes, sums = json.loads(done.stdout)
    return f"{seconds(spent)}, {megabytes:.0f} MB", sums


def compare(folder: Path, rows: int, columns: int) -> Rows:
    packed = subprocess.check_output(["git", "archive", _RELEASE, "heapbayes"], cwd=_ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    values = np.random.default_rng(0).integers(0, 10, (rows, columns), dtype=np.int8)
    table = pd.DataFrame(values).add_prefix("v")
    names = list(table.columns[np.linspace(0, columns - 1, 6, dtype=int)])
    for kind, (write, peer) in _FORMATS.items():
        write(table, path := folder / f"wide.{kind}")
        ways = [(_ROOT, _OURS), (folder, _OURS), (_ROOT, peer)]
        found = [
            measure(package, call, path, names)
            if (package, kind) != (folder, "feather")
            else ("not read", None)
            for package, call in ways
        ]
        if any(sums not in (None, table[names].sum().tolist()) for _, sums in found):
            raise AssertionError(f"The readers of {kind} disagree.")
        yield [kind, f"{path.stat().st_size / 1e6:.0f} MB", *(text for text, _ in found)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2500)
    parser.add_argument("--columns", type=int, default=5000)
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        markdown(
            ["format", "size", "heapbayes", "heapbayes 0.1.0", "pandas or pyreadstat"],
            compare(Path(folder), options.rows, options.columns),
        )


if __name__ == "__main__":
    main()

"""The working tree beside an earlier commit, on the same work, in turns.

    python -m benchmarks.release [--commit 7c4a8d0] [--rounds 3] [--sample]

Each side runs in processes of its own, and each time is the best of its rounds. Run it on an idle
machine. `--sample` adds posteriors, whose first call is for a shape that the side has not met.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import machine, markdown, seconds

SETUP = """
import json, time, warnings
import heapbayes as hb
from benchmarks import designs
from benchmarks.common import timed

warnings.simplefilter("ignore")
data = hb.datasets.acgy(250, seed=0)
small = hb.HeapedHazard("duration ~ age + school", data, **hb.stata_options())
models = {name: hb.read_model(name) for name in ("neonatal", "spells")}
"""
FITS = """
probit, hazard = (designs.unheaped(20_000, law) for law in ("probit", "hazard"))
census, (long, options), fit = designs.census(156_679), designs.long_durations(200), small.fit()
work = {
    "ordered probit, N = 20,000": lambda: hb.HeapedOrdinal(designs.FORMULA, probit).fit(),
    "hazard, N = 20,000": lambda: hb.HeapedHazard(designs.FORMULA, hazard, frailty=None).fit(),
    "the census design, N = 156,679": lambda: designs.census_model(census).fit(),
    "200 periods, N = 50,000": lambda: hb.HeapedHazard(designs.FORMULA, long, **options).fit(),
    "heaps and frailty, N = 250": small.fit,
    "the neonatal table": models["neonatal"].fit,
    "spells, N = 756": models["spells"].fit,
    "20 bootstrap replicates, N = 250": lambda: fit.bootstrap(20, seed=0, progress=False),
}
print(json.dumps({name: timed(call, 5)[0] for name, call in work.items()}))
"""
SAMPLES = """
times = {}
for name, model in models.items():
    for turn in ("first", "repeat"):
        spent = timed(lambda: model.sample(seed=0, progress=False), 1)[0]
        times[f"`sample()`, {name}, {turn}"] = spent
print(json.dumps(times))
"""


def run(code: str, tree: Path, cache: str) -> dict[str, float]:
    own = {"PYTHONPATH": str(tree), "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    done = subprocess.run(
        [sys.executable, "-c", SETUP + code],
        cwd=tree,
        env=os.environ | own,
        check=True,
        stdout=subprocess.PIPE,
    )
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="7c4a8d0")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--sample", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", given.commit], check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        sides = {"ours": Path(__file__).parents[1], "theirs": Path(folder)}
        times = pd.DataFrame(
            {"side": side, **run(code, tree, f"{folder}/graphs")}
            for code in [FITS] * given.rounds + [SAMPLES] * given.sample
            for side, tree in sides.items()
        )
    print(machine())
    markdown(
        ["work", "now", given.commit, "ratio of times"],
        (
            [name, seconds(row.ours), seconds(row.theirs), f"{row.ours / row.theirs:.2f}"]
            for name, row in times.groupby("side").min().T.iterrows()
        ),
    )


if __name__ == "__main__":
    main()

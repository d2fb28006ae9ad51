"""Peak memory and time of the Bayesian workflow on 150,000 simulated records with covariates.

    python -m benchmarks.memory

Each call runs in a fresh process on a saved posterior of 4 × 1,000 draws.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import machine, markdown

_PROBE = """
import json, pathlib, time
import heapbayes as hb
from benchmarks import designs
{setup}
started = time.perf_counter()
{call}
seconds = time.perf_counter() - started
# Unlike getrusage, this peak does not inherit the parent's.
peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(json.dumps([seconds, int(peak) / 2**20]))
"""


def measure(setup: str, call: str) -> tuple[float, float]:
    """The call's seconds, and the peak gigabytes of its whole process (on Linux)."""
    code = _PROBE.format(setup=setup, call=call)
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    seconds, gigabytes = json.loads(done.stdout)
    return seconds, gigabytes


def main() -> None:
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        path = repr(str(Path(folder) / "posterior.nc"))
        model = "model = designs.census_model(designs.census(150_000))"
        calls = {"sample()": (model, f"model.sample(seed=0).save({path})")}
        for name in ("loo()", "check()", "sensitivity()"):
            calls[name] = f"post = hb.load({path})", f"post.{name}"
        rows = (
            [f"`{name}`", "{:.0f} | {:.2f}".format(*measure(*code))] for name, code in calls.items()
        )
        markdown(["call", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    main()

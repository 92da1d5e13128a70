"""The wait for a first answer, each in a new process. python benchmarks/start.py [imports cache traced]"""

import os
import subprocess
import sys
import tempfile
import time

from common import STANDARD, main

from jaxpeb._base.runtime.xla import CPU_OPTIONS

SIMULATE = f"import jax, jaxpeb; from jaxpeb import Params; p, key = {STANDARD}, jax.random.key(0)\n"
EPSILON = "lambda p: jaxpeb.simulate(p, key, n=20_000).epsilon"


def seconds(*words, **environment):
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - started


def imports(report):
    runs = {
        "`import jax`": ("-c", "import jax"),
        "`import jaxpeb`": ("-c", "import jaxpeb"),
        "a first `emulate`": ("-c", f"from jaxpeb import Params, emulate; emulate({STANDARD})"),
        "a first `ol18.rate_R`": ("-c", "from jaxpeb import ol18; ol18.rate_R('2dset', qp=3e-7, tau=0.1)"),
        "`jaxpeb --help`": ("-m", "jaxpeb", "--help"),
    }
    report.table("The whole process, best of three", "Run", "Seconds", "Over `import jax`")
    times = {name: min(seconds(*words) for _ in range(3)) for name, words in runs.items()}
    for name, spent in times.items():
        report.row(name, f"{spent:.2f}", f"{spent / times['`import jax`']:.2f}")


def cache(report):
    report.table("A script's first answer, whole process; target: a quarter", "Call", "First run", "Second", "Ratio")
    for call in ("simulate(p, key)", "simulate_rate(p, key)"):
        with tempfile.TemporaryDirectory() as folder:
            empty = {"XDG_CACHE_HOME": folder, "JAX_COMPILATION_CACHE_DIR": ""}
            first, second = (seconds("-c", f"{SIMULATE}jaxpeb.{call}", **empty) for _ in range(2))
        report.row(f"`{call}`", f"{first:.1f}", f"{second:.1f}", f"{second / first:.2f}", ok=second < first / 4)


def traced(report):
    report.table("Without the cache, whole process", "Call of `simulate`", "Seconds", "Over the plain call")
    calls = {
        "plain": f"({EPSILON})",
        "`jit`": f"jax.jit({EPSILON})",
        "`jit`, with that option": f"jax.jit({EPSILON}, compiler_options={CPU_OPTIONS})",
        "`jit(grad)`": f"jax.jit(jax.grad({EPSILON}))",
    }
    times = {
        name: seconds("-c", f"{SIMULATE}jax.block_until_ready({call}(p))", JAX_ENABLE_COMPILATION_CACHE="false")
        for name, call in calls.items()
    }
    for name, spent in times.items():
        report.row(name, f"{spent:.1f}", f"{spent / times['plain']:.2f}")


if __name__ == "__main__":
    main({"imports": imports, "cache": cache, "traced": traced})

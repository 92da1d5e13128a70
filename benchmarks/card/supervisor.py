"""Running parts one after another, each in its own process and within its time, into a file that is always whole."""

import json
import os
import signal
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress

from jaxpeb._base.files.text import replace_text

ROW = "row: "  # marks a line of a part's output as a result
_LOG_LINES = 30


def _kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _run(command, limit, entry, save):
    """Fill in the entry, and save it at each row."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    started, log = time.monotonic(), deque(maxlen=_LOG_LINES)
    with subprocess.Popen(command, process_group=0, **pipes) as process:
        (alarm := threading.Timer(limit, _kill, [process])).start()
        try:
            for line in process.stdout:
                print(f"  {line}", end="", flush=True)
                if line.startswith(ROW) and line.endswith("}\n"):
                    entry["rows"].append(json.loads(line.removeprefix(ROW)))
                    save()
                else:
                    log.append(line.rstrip())
            process.wait()
        finally:
            alarm.cancel()
            _kill(process)  # and all that it has started
    seconds, wrong = time.monotonic() - started, not all(row.get("passed", True) for row in entry["rows"])
    broken = process.returncode and ("timed out" if seconds >= limit else "failed")
    entry |= {"status": "wrong" if wrong else broken or "passed", "seconds": round(seconds, 1), "log": list(log)}


def _times(parts):
    """The seconds of each job, by the engine that a part's name begins with."""
    times = {}
    for name, entry in parts.items():
        for row in entry["rows"]:
            if "job" in row:
                times.setdefault(row["job"], {})[name.partition(":")[0]] = round(row["seconds"], 4)
    return times


def supervise(commands, path, **about):
    """`commands` has a command line and a number of seconds for each name. Returns what it has written to `path`.

    A part may also use the time that those before it have left over, so the whole ends within the sum.
    """
    parts = {name: {"status": "not started", "rows": []} for name in commands}
    report, deadline = about | {"parts": parts}, time.monotonic()

    def save():
        report["seconds by job"] = _times(parts)
        replace_text(path, json.dumps(report, indent=1) + "\n")

    for name, (command, seconds) in commands.items():
        deadline += seconds
        parts[name] |= {"status": "running", "limit": round(deadline - time.monotonic(), 1)}
        save()
        print(name, flush=True)
        _run(command, parts[name]["limit"], parts[name], save)
        save()
    return report

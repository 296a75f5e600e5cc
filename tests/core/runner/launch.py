"""Runs one script against the node."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from catalog import PLAIN

NODE_FLAGS = "-commitment=coinbase -prune=0"
VERDICTS = {0: "passed", 77: "skipped"}
LIMIT_SECONDS = 1800


@dataclass(frozen=True)
class Outcome:
    name: str
    verdict: str
    seconds: float
    folder: Path

    def explanation(self) -> str:
        """The end of the script's output, up to the framework's own clean-up."""
        text = (self.folder / "output.txt").read_text(errors="replace")
        lines = text.split("Not stopping nodes as test failed")[0].splitlines()[-24:-1]
        return "\n".join(f"    {line[:400]}" for line in lines if line.strip(" ^~"))


@dataclass
class Launcher:
    source: Path
    work: Path
    config: Path
    node: Path
    cli: Path
    arguments: list[str]
    running: set[int] = field(default_factory=set)
    is_stopped: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)

    def run(self, name: str, is_plain: bool, number: int) -> Outcome:
        """Runs a script, whose `number` picks its ports. Only a failure leaves files."""
        folder = self.work / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        command = [
            sys.executable,
            str(self.source / "test" / "functional" / f"{name}.py"),
            f"--configfile={self.config}",
            f"--cachedir={self.chain(is_plain)}",
            f"--tmpdir={folder / 'data'}",
            f"--portseed={number}",
            *(self.arguments if name != "create_cache" else []),
        ]
        started = time.monotonic()
        verdict = self.wait_for(command, is_plain, folder)
        if verdict == "passed":
            shutil.rmtree(folder, ignore_errors=True)
        return Outcome(name, verdict, time.monotonic() - started, folder)

    def chain(self, is_plain: bool) -> Path:
        """Where the chain lies that most scripts start from."""
        return self.work / ("plain-chain" if is_plain else "chain")

    def wait_for(self, command: list[str], is_plain: bool, folder: Path) -> str:
        environment = os.environ | {
            "BITCOIND": str(self.node),
            "BITCOINCLI": str(self.cli),
            "SECUREPRUNE_ARGS": f"{NODE_FLAGS} {PLAIN}" if is_plain else NODE_FLAGS,
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": str(self.source.with_name("core-suite-bytecode")),
        }
        with self.lock, (folder / "output.txt").open("w") as output:
            if self.is_stopped:
                return "stopped"
            script = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            self.running.add(script.pid)
        try:
            return VERDICTS.get(script.wait(LIMIT_SECONDS), "failed")
        except subprocess.TimeoutExpired:
            return "timed out"
        finally:
            with self.lock:
                self.running.remove(script.pid)
                end_group(script.pid)
            script.wait()

    def stop(self) -> None:
        with self.lock:
            self.is_stopped = True
            for leader in self.running:
                end_group(leader)


def end_group(leader: int) -> None:
    """Ends a script, and the nodes that it has left."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)

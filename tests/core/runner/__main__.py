"""Runs Bitcoin Core's functional tests, unmodified, against the node."""

import argparse
import difflib
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import catalog
import isolate
import suite
from catalog import Entry
from launch import Launcher, Outcome


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="./run test-core",
        description=__doc__,
        epilog="Whatever follows -- goes to each script.",
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="TEST", help="default: all that are listed to pass")
    add("--plain", action="store_true", help=f"add {catalog.PLAIN} for every script")
    add("--stock", action="store_true", help="test Bitcoin Core in place of the node")
    add("--jobs", type=int, default=4, help="how many run at once (default: 4)")
    for name in ("--node", "--cli", "--cache", "--work"):
        add(name, type=lambda it: Path(it).absolute(), help=argparse.SUPPRESS)
    return parser.parse_args(words)


def choose(options: argparse.Namespace, entries: dict[str, Entry]) -> list[Entry]:
    if not options.names:
        return [entry for entry in entries.values() if entry.passes]
    chosen = []
    for name in dict.fromkeys(name.removesuffix(".py") for name in options.names):
        if name not in entries:
            alike = difflib.get_close_matches(name, entries, 1)
            advice = f". Did you mean {alike[0]}?" if alike else ""
            raise SystemExit(f"there is no script {name}{advice}")
        if entries[name].status == "never":
            raise SystemExit(f"{name} must not be run: {entries[name].remark}")
        chosen.append(entries[name])
    return chosen


def report(outcome: Outcome) -> bool:
    print(f"{outcome.name}: {outcome.verdict} in {outcome.seconds:.0f} s", flush=True)
    if outcome.verdict != "passed":
        print(f"{outcome.explanation()}\n    Logs: {outcome.folder}", flush=True)
    return outcome.verdict == "passed"


def run_all(launcher: Launcher, forms: dict[str, bool], jobs: int) -> list[str]:
    """Runs each script, plain or not. Returns the names of those that did not pass."""
    for is_plain in set(forms.values()):
        shutil.rmtree(launcher.chain(is_plain), ignore_errors=True)
        made = launcher.run("create_cache", is_plain, 0)
        if made.verdict != "passed":
            report(made)
            return list(forms)
    with ThreadPoolExecutor(max(jobs, 1)) as pool:
        try:
            runs = [
                pool.submit(launcher.run, name, is_plain, number)
                for number, (name, is_plain) in enumerate(forms.items(), 1)
            ]
            outcomes = (run.result() for run in as_completed(runs))
            return [outcome.name for outcome in outcomes if not report(outcome)]
        finally:
            launcher.stop()


def main() -> int:
    words = sys.argv[1:]
    cut = words.index("--") if "--" in words else len(words)
    options, entries = parse(words[:cut]), catalog.read()
    chosen = choose(options, entries)
    source = suite.fetch(options.cache)
    if unlike := suite.scripts(source) ^ entries.keys():
        raise SystemExit(f"{catalog.PATH} and the suite differ in {sorted(unlike)}")
    isolate.enter()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    work = options.work
    work.mkdir(parents=True, exist_ok=True)
    config = suite.write_config(source, work, options.cli.exists(), options.stock)
    node = options.cli.with_name("bitcoind") if options.stock else options.node
    launcher = Launcher(source, work, config, node, options.cli, words[cut + 1 :])
    forms = {entry.name: options.plain or entry.is_plain for entry in chosen}
    failed = run_all(launcher, forms, options.jobs)
    print(f"{len(chosen) - len(failed)} of {len(chosen)} passed")
    if failed:
        print("Not passed:", *failed)
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

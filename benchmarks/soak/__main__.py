"""Kill the daemon at random moments, and count what is lost and how far limits are passed.

    python -m benchmarks.soak [--rounds 50] [--database sqlite|postgres]

`--rounds` counts for each database. Exits with 1 if anything is lost or a limit is passed.
"""

import argparse
import contextlib
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.soak.rounds import Outcome, kill_rounds
from tests.support.servers import Mosquitto, Postgres


def soak(kind: str, rounds: int, seed: int, keep: Path | None) -> Outcome:
    with contextlib.ExitStack() as stack:
        folder = (keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))) / kind
        folder.mkdir(parents=True)
        database = f"sqlite:///{folder.resolve()}/soak.db"
        if kind == "postgres":
            database = stack.enter_context(Postgres(durable=True)).new_database()
        return kill_rounds(folder, stack.enter_context(Mosquitto()), database, rounds, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--database", choices=["sqlite", "postgres"], help="default: both")
    parser.add_argument("--keep", type=Path, help="a new folder for the daemon's logs")
    options = parser.parse_args()
    kinds = [options.database] if options.database else ["sqlite", "postgres"]
    # Not threads: one that starts a daemon would reap the other's, and lose its exit code.
    with ProcessPoolExecutor(len(kinds)) as pool:
        runs = [
            pool.submit(soak, kind, options.rounds, options.seed + n, options.keep)
            for n, kind in enumerate(kinds)
        ]
    outcomes = [run.result() for run in runs]
    print("| |", " | ".join(kinds), "|\n|---|" + "--:|" * len(kinds))
    tables = [outcome.done | outcome.faults for outcome in outcomes]
    for name in tables[0]:
        print(f"| {name} |", " | ".join(f"{round(each[name], 3):,}" for each in tables), "|")
    sys.exit(any(any(outcome.faults.values()) for outcome in outcomes))


if __name__ == "__main__":
    main()

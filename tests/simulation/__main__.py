"""Runs many seeds: `python -m tests.simulation [--seeds N] [--first SEED] [--plain-books]`."""

import argparse
import multiprocessing
import sys
import traceback
from functools import partial

import pitfeed
from tests.simulation.runs import plain_books, run_seed


def attempt(plain, seed):
    """How many live books were checked, and what went wrong."""
    try:
        return run_seed(seed, plain_books() if plain else pitfeed.BookBuilder), None
    except Exception as error:
        return 0, "".join(traceback.format_exception(error, limit=-2))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--plain-books", action="store_true", help="use the example book builder")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    checked = failed = 0
    with multiprocessing.Pool(options.processes) as pool:
        results = pool.imap(partial(attempt, options.plain_books), seeds, 10)
        for seed, (count, failure) in zip(seeds, results, strict=True):
            checked += count
            if failure:
                failed += 1
                print(failure, flush=True)
                print(f"seed {seed} failed", file=sys.stderr)
    print(f"{len(seeds):,} seeds, {checked:,} live books checked, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

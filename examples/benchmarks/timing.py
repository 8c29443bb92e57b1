"""What the timed benchmarks share: their arguments, running peers, and printing ranges."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent


def parser_for(doc, cases, seeds):
    """Takes the names of cases, the number of seeds, and --quick."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(cases))
    parser.add_argument("--seeds", type=int, default=seeds, help=f"how many; by default {seeds}")
    parser.add_argument("--quick", action="store_true", help="short chains, one seed, no peers")
    return parser


def parsed(parser, cases):
    """With `cases` filled in, and `seeds` as a range."""
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in cases]:
        parser.error(f"no case {unknown[0]!r}; choose from {', '.join(cases)}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    arguments.cases = arguments.cases or list(cases)
    arguments.seeds = range(1, 1 + (1 if arguments.quick else arguments.seeds))
    return arguments


def add_peer_python(parser, packages):
    parser.add_argument("--peer-python", default=sys.executable, help=f"a Python with {packages}")


def succeeds(*command):
    if not shutil.which(command[0]):
        return False
    return subprocess.run(command, capture_output=True).returncode == 0


def has_r_packages(*names):
    return succeeds("Rscript", "-e", "; ".join(f"library({name})" for name in names))


def last_line_of(program, script, data, *arguments):
    """The numbers that a peer's script ends with. Its first argument is the data, as a CSV file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        command = [program, HERE / script, path, *map(str, arguments)]
        printed = subprocess.run(
            command, stdout=subprocess.PIPE, encoding="locale", check=True
        ).stdout
    return [float(word) for word in printed.strip().splitlines()[-1].split()]


def rounded(value):
    """To two digits, or to a whole number."""
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


def span(values):
    """The least and the largest."""
    if not values:
        return "skipped"
    return " to ".join(dict.fromkeys(map(rounded, (min(values), max(values)))))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")

"""Print the papers' tables beside ours: python -m benchmarks.literature [PAPER ...] [--quick]"""

from __future__ import annotations

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path


def main() -> None:
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    papers = [name for name in modules if name not in ("__main__", "table")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.literature", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(papers)}; by default all")
    parser.add_argument("--quick", action="store_true", help="shorter simulations of fewer designs")
    options = parser.parse_args()
    if unknown := set(options.papers) - set(papers):
        parser.error(f"unknown paper {', '.join(sorted(unknown))}; choose from {', '.join(papers)}")
    for name in options.papers or papers:
        paper = import_module(f"{__package__}.{name}")
        print(f"## {paper.__doc__.splitlines()[0].rstrip('.')}\n")
        for table in paper.tables(options.quick):
            print(table.markdown(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()

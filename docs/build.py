"""Runs every example of the manual, and builds its site in build/site.

python -m docs.build                        check all shown outputs, then build
python -m docs.build docs/terms.md ols      only run these pages, notebooks or public names
python -m docs.build --write docs/terms.md  rewrite the outputs and pictures that a page shows
"""

import argparse
import sys
import time
from collections.abc import Iterator

from docs.builder import reference, site, sources
from docs.builder.examples import ExampleError, execute
from docs.builder.sources import Page


def pages() -> Iterator[Page]:
    yield from sources.written()
    yield from sources.tutorials()
    yield from reference.pages()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("only", nargs="*", help="files or public names; their outputs are printed")
    parser.add_argument("--write", action="store_true", help="update the Markdown files and their pictures")
    options = parser.parse_args()

    chosen = [page for page in pages() if not options.only or page.name in options.only]
    faults = [f"{name}: no such page" for name in set(options.only) - {page.name for page in chosen}]
    finished = []
    for page in chosen:
        start = time.process_time()
        try:
            run = execute(page.text, data=sources.ROOT / "data")
        except ExampleError as error:
            faults.append(f"{page.name}: {error}")
            continue
        if options.write and page.stored:
            run.write(page.path)
        elif page.stored:
            faults += [f"{page.name}: {fault}" for fault in run.stale(page.path.parent)]
        if options.only:
            print(*(f"{example.output}\n\n" for example in run.examples if example.output), sep="", end="")
        if run.examples:
            print(f"{time.process_time() - start:5.1f} s  {page.name}", flush=True)
        finished.append((page, run))

    if not options.only:
        faults += reference.faults()
        if len(finished) == len(chosen):
            faults += site.build(finished)
    for fault in faults:
        print(f"\n{fault}", file=sys.stderr)
    if not faults and not options.only:
        print(f"Open {site.OUTPUT / 'index.html'}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())

"""Graft beside plain SQLite and Litestream, in one run, checking that their answers agree."""

import argparse
import tempfile
from pathlib import Path

import against_litestream
import against_sqlite
import shapes
from programs import Programs
from results import Results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each local workload")
    parser.add_argument("--only", choices=["local", "shapes", "remote"])
    parser.add_argument("--chart", type=Path, help="also draw the time ratios in this SVG file")
    options = parser.parse_args()

    results = Results()
    # Beside the build, since the temporary directory may be in memory.
    with tempfile.TemporaryDirectory(dir=Path(__file__).parents[1] / "dist") as scratch:
        programs = Programs(Path(scratch), options.rows)
        if options.only in (None, "local"):
            against_sqlite.run(programs, results, options.repeats)
        if options.only in (None, "shapes"):
            shapes.run(programs, results, options.repeats)
        if options.only in (None, "remote"):
            against_litestream.run(programs, results)
        print(f"\nMost anonymous memory in a Graft process: {programs.peak_bytes / 1e6:.0f} MB")
    if options.chart:
        options.chart.write_text(results.chart())


if __name__ == "__main__":
    main()

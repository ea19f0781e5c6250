"""Run the vignettes, and write each as a Markdown page with its figures.

A source is a script in the percent format, which editors open as a notebook: `# %% [markdown]` starts prose, `# %%`
starts code, and `# %% tags=["hide"]` starts code that runs without being shown.
"""

import argparse
import contextlib
import io
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib
import matplotlib
import page

HERE = Path(__file__).resolve().parent
NAMES = ["quickstart", "analysis", "omics", "spectra", "genomics", "simulation", "influence"]
EXAMPLE = re.compile(r"```python\n(.*?)\n```(?:\s*```text\n.*?```)?", re.DOTALL)


def cells(source: str) -> Iterator[tuple[str, int, str]]:
    """Each cell's header, the number of lines before its body, and its body."""
    before, *parts = re.split(r"^# %%(.*)\n", source, flags=re.MULTILINE)
    offset = before.count("\n")
    for header, body in zip(parts[::2], parts[1::2], strict=True):
        yield header, offset + 1, body
        offset += 1 + body.count("\n")


def execute(code: str, source: Path, names: dict[str, Any]) -> list[str]:
    """Run one cell, and return its output and its warnings as blocks of Markdown."""
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        # The usual form of a warning holds a local path.
        warnings.showwarning = lambda message, category, *_, **__: print(f"{category.__name__}: {message}")
        exec(compile(code, source, "exec"), names)
    parts = [part.strip("\n") for part in output.getvalue().split(page.MARK)]
    return [part if i % 2 else f"```text\n{part}\n```" for i, part in enumerate(parts) if part]


def build(source: Path, folder: Path, mode: str) -> dict[str, Any]:
    """Write the page of `source` into `folder`, and return the names that its run defined."""
    names: dict[str, Any] = {"__name__": "__main__", "__file__": str(source)}
    blocks = []
    outside = page.run
    page.run = page.Run(mode, folder, building=True)
    try:
        for header, offset, body in cells(source.read_text(encoding="utf-8")):
            if "[markdown]" in header:
                blocks.append(re.sub(r"^# ?", "", body, flags=re.MULTILINE).strip())
                continue
            if '"hide"' not in header:
                blocks.append(f"```python\n{body.strip()}\n```")
            blocks += execute("\n" * offset + body, source, names)  # so that tracebacks give the file's lines
    finally:
        page.run = outside
    if mode == "quick":
        notice = "> This is a quick run, which only checks that the code works. Its settings may be cut down."
        blocks[0] = blocks[0].replace("\n", f"\n\n{notice}\n", 1)
    command = " ".join(["python vignettes/build.py", *([] if mode == "default" else [f"--{mode}"]), source.stem])
    blocks.append(f"---\n\nWritten by `{command}` from [{source.name}]({source.name}).")
    folder.mkdir(parents=True, exist_ok=True)
    lines = "\n\n".join(blocks).splitlines()
    (folder / f"{source.stem}.md").write_text("".join(f"{line.rstrip()}\n" for line in lines), encoding="utf-8")
    return names


def refresh(source: Path, folder: Path) -> None:
    """Copy a Markdown page into `folder`, with the output that its examples print now."""
    names: dict[str, Any] = {"__name__": "__main__"}

    def rerun(example: re.Match) -> str:
        blocks = [f"```python\n{example[1]}\n```", *execute(example[1], source, names)]
        return "\n".join(line.rstrip() for line in "\n\n".join(blocks).splitlines())

    text = source.read_text(encoding="utf-8")
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # the examples may save files
        try:
            text = EXAMPLE.sub(rerun, text)
        finally:
            os.chdir(start)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / source.name).write_text(text, encoding="utf-8")


def main(arguments: list[str]) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description="Run the vignettes, and write their pages and figures.")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)} and readme; all by default")
    parser.add_argument("--quick", action="store_true", help="cut-down settings, no download, a temporary folder")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write; beside the sources by default")
    parser.add_argument("--jobs", type=int, metavar="N", help="workers; by default all cores, or one with --quick")
    options = parser.parse_args(arguments)
    for name in set(options.names) - {*NAMES, "readme"}:
        parser.error(f"there is no vignette '{name}'; choose from {', '.join(NAMES)} and readme")
    mode = "quick" if options.quick else "default"
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or (Path(scratch) if options.quick else HERE)
        for name in options.names or [*NAMES, "readme"]:
            if name == "readme":
                refresh(HERE.parent / "README.md", HERE.parent if folder == HERE else folder)
                continue
            start = time.perf_counter()
            with joblib.parallel_config(n_jobs=options.jobs or (1 if options.quick else -1)):
                build(HERE / f"{name}.py", folder, mode)
            print(f"{name}: {time.perf_counter() - start:.0f} s, in {folder}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Run with `python -m benchmarks.pacing`. A section that is not run keeps its text."""

import argparse
import re
import sys
import textwrap
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pacing import error_rates, monotonicity, power, upworthy
from benchmarks.pacing.study import ALPHA, PACED, RECOMMENDED, Study

_PAGE = Path(__file__).with_name("README.md")
_SECTIONS: dict[str, tuple[str, Callable[[Study], list[str]]]] = {
    "power": ("Power", power.over_a_year),
    "short": ("Small families", power.in_small_families),
    "fdr": (
        "False discovery rate",
        lambda study: [
            *error_rates.with_independent_tests(study, [RECOMMENDED]),
            error_rates.legend(),
        ],
    ),
    "adaptive": ("Power of the adaptive rules", power.of_adaptive_rules),
    "paced-fdr": (
        "False discovery rate of the paced rules",
        partial(error_rates.with_independent_tests, names=PACED),
    ),
    "paced-arms": (
        "Correlated arms under the paced rules",
        partial(error_rates.with_correlated_arms, names=PACED),
    ),
    "monotonicity": ("Monotonicity", monotonicity.check),
    "upworthy": ("Upworthy", upworthy.replay),
}


def main(argv: Sequence[str] | None = None) -> None:
    options = _parse(argv)
    study = Study(options.quick, options.workers, options.upworthy)
    page: Path = options.out or _PAGE
    page.parent.mkdir(parents=True, exist_ok=True)
    for key in options.only or _SECTIONS:
        title, measure = _SECTIONS[key]
        started = time.monotonic()
        if blocks := measure(study):
            _replace_section(page, title, blocks)
            print(f"{title}: written in {time.monotonic() - started:.0f} s", file=sys.stderr)
        else:
            print(f"{title}: not run; it needs --upworthy FILE", file=sys.stderr)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pacing", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_SECTIONS, help="the sections to run")
    parser.add_argument("--quick", action="store_true", help="two trials, to see that it runs")
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    parser.add_argument("--out", type=Path, help="the page; benchmarks/pacing/README.md by default")
    parser.add_argument(
        "--upworthy", type=Path, help="a CSV file with experiment_id, completed_at and p_value"
    )
    options = parser.parse_args(argv)
    if options.quick and not options.out:
        parser.error("--quick needs --out, so that it does not replace the published figures")
    if options.upworthy and not options.upworthy.is_file():
        parser.error(f"--upworthy: there is no file {options.upworthy}")
    return options


def _replace_section(page: Path, title: str, blocks: list[str]) -> None:
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    parts = re.split(r"^## (.+)\n", text, flags=re.MULTILINE)
    bodies = dict(zip(parts[1::2], map(str.strip, parts[2::2]), strict=True))
    bodies[title] = _prose(blocks)
    sections = [f"## {each}\n\n{bodies[each]}" for each, _ in _SECTIONS.values() if each in bodies]
    page.write_text("\n\n".join([_prose(_introduction()), *sections]) + "\n", encoding="utf-8")


def _introduction() -> list[str]:
    return [
        "# Power and error rates",
        f"What the procedures find in simulated families, and what errors they make. The first "
        f"three sections are about [`{RECOMMENDED}`](../../docs/step-down-investing.md), which we "
        "recommend. The next four are about [the paced rules](../../docs/procedures.md) and the "
        "published ones, "
        "and the last replays real tests. The batching paper is Zrnic, Jiang, Ramdas and "
        "Jordan (2020), The power of batching; `batch-bh` is its algorithm 1.",
        "`python -m benchmarks.pacing --upworthy FILE` writes this page, and `--only` runs single "
        f"sections. The seeds are fixed, so with NumPy {np.__version__} the figures do not depend "
        "on the hardware.",
        f"Unless a section says otherwise, alpha is {ALPHA}, every procedure has its defaults, "
        "and a stream has 250 nights of 1 + Poisson independent two-sided z-tests, where a real "
        "effect has mean 2.8. A figure after ± is one standard error.",
        f"The reserve of `{RECOMMENDED}` was tuned on the settings of the first two tables and "
        "five more, with other seeds, so those tables favour it somewhat. The paced rules were "
        "tuned on other seeds and other settings: 1.2 to 60 tests a night, 1.5% to 40% real, "
        "effects of 2.6 to 3.3 and 10 to 1,500 nights.",
    ]


def _prose(blocks: list[str]) -> str:
    def wrap(line: str) -> str:
        if line.startswith("|"):
            return line
        indent = "  " if line.startswith("- ") else ""
        return textwrap.fill(line, 100, subsequent_indent=indent, break_on_hyphens=False)

    return "\n\n".join("\n".join(map(wrap, block.splitlines())) for block in blocks)


if __name__ == "__main__":
    main()

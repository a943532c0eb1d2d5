"""Run the code of the manual's pages, and keep the output that they show true.

A `python` block that prints is followed by a `text` block with what it prints. To rewrite those:

    python -m tests.pages [PAGE ...]

On another processor a seeded chain can take another path. So a page rounds MCMC's results to digits
that another seed leaves alone, and a number may be off by 1 in its last digit. Words must be equal.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot
from sklearn.exceptions import ConvergenceWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?", re.S)
_NUMBER = re.compile(r"((?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
_WIDE = ("display.width", 100, "display.max_columns", 20)  # whatever the terminal


def examples(page):
    """Each block's code, and the output that the page shows for it."""
    return _EXAMPLE.findall(page.read_text(encoding="utf-8"))


def run(page):
    """Yield what each block prints, and its warnings, unless it says that it "warns".

    No block may excuse chains that have not converged.
    """
    matplotlib.use("Agg")
    namespace = {}
    for code, _ in examples(page):
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            pd.option_context(*_WIDE),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            exec(compile(code, page.name, "exec"), namespace)
        pyplot.close("all")
        lines = [line.rstrip() for line in printed.getvalue().splitlines()]
        unwanted = ConvergenceWarning if "warns" in code else UserWarning
        said = [str(each.message) for each in caught if issubclass(each.category, unwanted)]
        yield "".join(f"{line}\n" for line in lines), said


def agree(shown, printed):
    """Whether the words are the same, and the numbers too but for 1 in their last digit.

    Numbers with no point are counts and labels, so they must be equal. pandas and NumPy drop final
    zeros, so the last digit is that of the longer number.
    """
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(printed)
    if ["".join(text.split()) for text in ours[::2]] != [
        "".join(text.split()) for text in theirs[::2]
    ]:
        return False
    for a, b in zip(ours[1::2], theirs[1::2], strict=True):
        place = min(Decimal(a).as_tuple().exponent, Decimal(b).as_tuple().exponent)
        if abs(Decimal(a) - Decimal(b)) > (Decimal(10) ** place if "." in a + b else 0):
            return False
    return True


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = list(run(page))
    outputs = (printed for printed, _ in results)

    def with_output(match):
        printed = next(outputs)
        return f"```python\n{match['code']}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    page.write_text(_EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")
    print(page.name, *(f"warns: {text}" for _, said in results for text in said), sep="\n  ")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or filter(examples, PAGES):
        rewrite(each)

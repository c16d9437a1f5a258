"""Run the Python blocks of some pages, and show what each prints and draws beneath it."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from sphinx.application import Sphinx

PAGES = {"guide", "distal", "reporting"}
BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def add_outputs(app: Sphinx, page: str, source: list[str]) -> None:
    """Rewrite a page as it is read. The files that it writes stay in build/."""
    if page not in PAGES:
        return
    folder = Path(app.srcdir).parent / "build" / "outputs"
    folder.mkdir(parents=True, exist_ok=True)
    names: dict[str, Any] = {}

    def with_output(block: re.Match[str]) -> str:
        pyplot.close("all")
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page, "exec"), names)
        parts = [block[0]]
        if text := printed.getvalue().rstrip():
            parts.append(f"```{{code-block}} text\n:class: printout\n\n{text}\n```\n")
        for number in pyplot.get_fignums():
            name = f"{page}-{block.start()}-{number}.png"
            pyplot.figure(number).savefig(folder / name, dpi=110)
            parts.append(f"![What the code above draws](../build/outputs/{name})\n")
        return "\n".join(parts)

    source[0] = BLOCK.sub(with_output, source[0])


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("source-read", add_outputs)

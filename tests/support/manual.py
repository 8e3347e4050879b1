import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def first_example(page, language):
    return re.search(f"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.S | re.M)[1]

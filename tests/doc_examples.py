"""The examples in docs/, so that tests run the very text that users copy."""

import re
from pathlib import Path


def example(page, containing):
    text = (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    [code] = [c for c in re.findall(r"```\w+\n(.*?)```", text, re.DOTALL) if containing in c]
    return code

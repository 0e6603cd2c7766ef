"""The examples in docs/ and examples/, so that tests run the very text that users copy."""

import importlib.util
import re
import sys
from pathlib import Path

VOICE_AGENTS = Path(__file__).parents[1] / "examples" / "voice_agents"


def voice_agent_example(name, monkeypatch):
    """A fresh copy of that script as a module. Its `__main__` block does not run."""
    monkeypatch.syspath_prepend(VOICE_AGENTS)
    spec = importlib.util.spec_from_file_location(name, VOICE_AGENTS / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, name, module)
    spec.loader.exec_module(module)
    return module


def example(page, containing):
    text = (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    [code] = [c for c in re.findall(r"```\w+\n(.*?)```", text, re.DOTALL) if containing in c]
    return code

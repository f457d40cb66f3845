"""The Python examples of the docs, and the custom base model that one of them defines."""

import re
import sys
import types

from tests.conftest import ROOT


def python_blocks(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def documented_base(name="ConjugateAR"):
    module = sys.modules.setdefault("documented_base", types.ModuleType("documented_base"))
    if not hasattr(module, "ConjugateAR"):
        exec(python_blocks(ROOT / "docs" / "base-models.md"), vars(module))
    return getattr(module, name)

"""A newcomer finds a class by its name, so each name has one meaning, and the glossary's names exist."""

import ast
import re
from collections import Counter
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]


def classes():
    for path in (*CHECKOUT.glob("oceanfs/**/*.py"), *CHECKOUT.glob("daemon/**/*.py")):
        yield from (each for each in ast.parse(path.read_text()).body if isinstance(each, ast.ClassDef))


def test_no_class_name_is_defined_twice_and_each_public_class_says_what_it_is():
    found = list(classes())
    assert len(found) > 500
    assert [name for name, count in Counter(each.name for each in found).items() if count > 1] == []
    assert [each.name for each in found if not each.name.startswith("_") and not ast.get_docstring(each)] == []


def test_each_name_in_the_glossary_is_defined_where_it_says():
    rows = re.findall(r"`(\w+)`, `(\S+\.py)`", (CHECKOUT / "docs/internals/glossary.md").read_text())
    assert len(rows) > 30
    for name, path in rows:
        assert re.search(rf"(?m)^(class |def )?{name}\b", (CHECKOUT / path).read_text()), (name, path)

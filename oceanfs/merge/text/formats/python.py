"""Reads Python source as a tree of values, without compiling or running it.

Every device must give the same verdict, so each goes by the grammar of the oldest Python that OceanFS runs on.
"""

import ast
import re
import warnings

from oceanfs.merge.text.formats.values import KIND, MAX_DEPTH, NAME, Value, unique_keys

_GRAMMAR = 3, 11
_STRING = "|".join(
    [rf"{quote * 3}(?:[^\\]|\\.)*?{quote * 3}" for quote in "\"'"]
    + [rf"{quote}(?:[^\\\n{quote}]|\\.)*{quote}" for quote in "\"'"]
)
_FORMATTED = rf"""(?<!\w)[rR]?[fF][rR]?(?:{_STRING}|["'])"""
_STRING_OR_COMMENT = re.compile(rf"#[^\n]*+|(?P<formatted>{_FORMATTED})|{_STRING}", re.DOTALL)
_FIELD_SO_FAR = r"""\{(?:[^{}\\#:'"]|:(?=[^{}]{0,80}[\])])|'[^'\\]*+'|"[^"\\]*+")*"""
_NEWER_FIELD = re.compile(_FIELD_SO_FAR + r"""(?:#|(?:'[^'\\]*+|"[^"\\]*+)?\\)""")


def read_python(text: str) -> Value:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, feature_version=_GRAMMAR)
            _check_formatted_strings(text)
    except (SyntaxError, MemoryError) as error:  # the parser's answer to deep nesting is MemoryError
        raise ValueError("It is not Python.") from error
    return _value(tree, 0)


def _check_formatted_strings(text: str) -> None:
    """Refuses what f-strings have allowed since 3.12, which `feature_version` lets through."""
    for found in _STRING_OR_COMMENT.finditer(text):
        if found["formatted"]:
            ast.parse(found[0], feature_version=_GRAMMAR)  # fails if it reuses its quotes, or goes on in another line
            if _NEWER_FIELD.search(found[0].replace("{{", "")):
                raise SyntaxError("A field of an f-string has a backslash or a comment.")


def _value(node: Value, depth: int) -> Value:
    if depth > MAX_DEPTH:
        raise ValueError("It is nested too deeply.")
    if isinstance(node, list):
        return [_value(item, depth + 1) for item in node]
    if isinstance(node, ast.Constant):
        return node.value if type(node.value) is str else (type(node.value).__name__, node.value)
    if isinstance(node, ast.Name):
        return {KIND: "Name", NAME: node.id}
    if not isinstance(node, ast.AST):
        return node
    fields = {name: field for name, field in ast.iter_fields(node) if name != "ctx"}
    if isinstance(node, ast.Dict):
        keys = (None if key is None else ast.dump(key) for key in node.keys)
        fields = {"items": list(map(ast.keyword, keys, node.values))}
    elif isinstance(node, ast.If):
        fields = _branches(node)
    elif isinstance(node, ast.Call):
        unique_keys((keyword.arg, None) for keyword in node.keywords if keyword.arg)
    elif isinstance(node, ast.arguments):
        parameters = *node.posonlyargs, *node.args, *node.kwonlyargs, node.vararg, node.kwarg
        unique_keys((parameter.arg, None) for parameter in parameters if parameter)
    value = {name: _value(field, depth + 1) for name, field in fields.items()}
    kind = f"from {node.module}" if isinstance(node, ast.ImportFrom) else type(node).__name__
    return value | {KIND: kind, NAME: _name(node)}


def _branches(node: ast.If) -> dict[str, Value]:
    """Flattens an `if` into its branches. The parser nests each `elif`, so a new one would move all the later ones."""
    branches = [ast.While(node.test, node.body, [])]
    while len(node.orelse) == 1 and isinstance(inner := node.orelse[0], ast.If):
        node = inner
        branches.append(ast.While(node.test, node.body, []))
    return {"branches": branches, "orelse": node.orelse}


def _name(node: ast.AST) -> str | None:
    """Returns the name that the node defines, of which a second definition would hide the first."""
    match node:
        case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name) | ast.alias(name):
            return name
        case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)) | ast.arg(name):
            return name
        case ast.keyword():
            return node.arg
        case ast.Import() | ast.ImportFrom():
            return ast.dump(node)
    return None

"""Write docs/api.md from the docstrings, and name whatever is public but not documented."""

import importlib
import importlib.util
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch_relunmd as nmd

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """# API reference

Every public name, with `nmd` for `torch_relunmd`. `scripts/api_reference.py` writes this page from
the docstrings. Methods that only implement a protocol of torch, Lightning or another library are
left to that library's manual. [Models](models.md) defines X, Θ, Z and E."""
# Public modules that `import torch_relunmd` does not name, since they need an extra.
_OPTIONAL = ("torch_relunmd.sklearn",)
_FIELDS = "Args", "Attributes"


class Docstring(NamedTuple):
    text: str
    fields: dict[str, dict[str, str]]  # by section, then by name

    @classmethod
    def of(cls, value: Any) -> "Docstring":
        """Its own; one that Python made up, or that it inherits, does not count."""
        raw = vars(value).get("__doc__") if inspect.isclass(value) else value.__doc__
        if inspect.isclass(value) and (raw or "").startswith(f"{value.__name__}("):
            raw = None
        text = inspect.cleandoc(raw or "") + "\n"
        fields = {}
        for section in _FIELDS:
            found = re.search(rf"^{section}:\n((?:    .*\n)+)", text, re.MULTILINE)
            body = textwrap.dedent(found[1]) if found else ""
            entries = re.findall(r"^\**(\w+): (.*(?:\n .*)*)", body, re.MULTILINE)
            fields[section] = {name: " ".join(said.split()) for name, said in entries}
            text = text.replace(found[0], "") if found else text
        text = re.sub(r"^(\w+):\n((?:    .*\n)+)", _as_paragraph, text, flags=re.MULTILINE)
        return cls(re.sub(r"\n{3,}", "\n\n", text).strip(), fields)

    def covers(self, name: str) -> bool:
        in_fields = any(name in section for section in self.fields.values())
        return in_fields or bool(re.search(rf"\b{name}\b", self.text))


def _as_paragraph(section: re.Match[str]) -> str:
    return f"{section[1]}: {textwrap.dedent(section[2])}"


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torch_relunmd")


def _parameters(function: Any) -> list[inspect.Parameter]:
    every = inspect.signature(function).parameters.values()
    return [own.replace(annotation=own.empty) for own in every if own.name not in ("self", "cls")]


def _call(name: str, parameters: list[inspect.Parameter]) -> str:
    return re.sub(r"<class '([\w.]+)'>| at 0x\w+", r"\1", f"{name}{inspect.Signature(parameters)}")


def _bullets(fields: dict[str, str]) -> str:
    return "\n".join(f"- `{name}`: {said}" for name, said in fields.items())


class Reference:
    """The page, and the public names and arguments that it could say nothing about."""

    def __init__(self) -> None:
        self.undocumented: list[str] = []
        self._paragraphs = [_INTRODUCTION]
        self._shown_under: dict[tuple[type, str], str] = {}
        optional = [importlib.import_module(n) for n in _OPTIONAL if importlib.util.find_spec(n)]
        for module in nmd, *optional:
            self._add_module(module)

    def __str__(self) -> str:
        return "\n\n".join(filter(None, self._paragraphs)).replace("``", "`") + "\n"

    def _add_module(self, module: ModuleType) -> None:
        path = module.__name__.replace("torch_relunmd", "nmd")
        self._paragraphs += [f"## {path}", Docstring.of(module).text]
        values = {name: getattr(module, name) for name in module.__all__}
        classes = [name for name, value in values.items() if inspect.isclass(value)]
        for name, value in values.items():
            if not (inspect.ismodule(value) or name in classes):
                self._paragraphs.append(f"### {path}.{name}")
                self._add_function(f"{path}.{name}", value, value)
        # Base classes first, so that what they pass on is shown under them.
        exported = {values[name] for name in classes}
        for name in sorted(classes, key=lambda name: len(exported & {*values[name].__mro__})):
            self._add_class(f"{path}.{name}", values[name])
        for value in values.values():
            if inspect.ismodule(value):
                self._add_module(value)

    def _add_function(self, path: str, function: Any, documented: Any) -> None:
        doc, name = Docstring.of(documented), path.rpartition(".")[2]
        parameters = _parameters(function) if callable(function) else []
        self._check(path, doc, [own.name for own in parameters])
        call = _call(name, parameters) if callable(function) else name
        self._paragraphs += [f"**`{call}`**", doc.text, _bullets(doc.fields["Args"])]

    def _add_class(self, path: str, kind: type) -> None:
        owners = [owner for owner in kind.__mro__ if _is_ours(owner)]
        docs, parameters = [Docstring.of(owner) for owner in owners], _parameters(kind)
        arguments, attributes = (
            {name: said for doc in docs[::-1] for name, said in doc.fields[section].items()}
            for section in _FIELDS
        )
        arguments = {own.name: arguments[own.name] for own in parameters if own.name in arguments}
        whole = Docstring(docs[0].text, {"Args": arguments, "Attributes": attributes})
        self._check(path, whole, [own.name for own in parameters])
        self._paragraphs += [f"### {path}", f"**`{_call(kind.__name__, parameters)}`**"]
        self._paragraphs += [whole.text, _bullets(arguments)]

        members = dict(self._members(kind, owners))
        inherited = set()
        for name, owner in members.items():
            if (shown := self._shown_under.setdefault((owner, name), path)) != path:
                inherited.add(shown)
        new = {name for (_, name), shown in self._shown_under.items() if shown == path}
        if own := {name: said for name, said in attributes.items() if name in new}:
            self._paragraphs += ["Attributes:", _bullets(own)]
        for name, owner in members.items():
            if name in new and name not in attributes:
                if _is_code(vars(owner).get(name)):
                    self._add_function(f"{path}.{name}", getattr(kind, name), getattr(owner, name))
                else:
                    self.undocumented.append(f"{path}.{name}")
        if inherited:
            links = (f"[`{own}`](#{own.lower().replace('.', '')})" for own in sorted(inherited))
            self._paragraphs.append(f"It also has the members shown under {' and '.join(links)}.")

    @staticmethod
    def _members(kind: type, owners: list[type]) -> Iterator[tuple[str, type]]:
        """Each public member, with the class that documents it, or else the one that defines it."""
        names = [name for o in owners for name in Docstring.of(o).fields["Attributes"]]
        if kind is not nmd.Target:  # its other members are the solvers' business
            names += [name for o in owners for name in [*inspect.get_annotations(o), *vars(o)]]
        for name in dict.fromkeys(names):
            if name.startswith("_") and name != "__matmul__":
                continue
            documenting = [o for o in owners if _documents(o, name)]
            if documenting:
                yield name, documenting[0]
            elif not any(hasattr(base, name) for base in kind.__mro__ if not _is_ours(base)):
                yield (
                    name,
                    next(o for o in owners if name in {*vars(o), *inspect.get_annotations(o)}),
                )

    def _check(self, path: str, doc: Docstring, arguments: list[str]) -> None:
        if not doc.text:
            self.undocumented.append(path)
            return
        missing = [name for name in arguments if not (name.startswith("_") or doc.covers(name))]
        self.undocumented += [f"{path}({name})" for name in missing]


def _is_code(member: Any) -> bool:
    return inspect.isroutine(member) or isinstance(member, property)


def _documents(owner: type, name: str) -> bool:
    if name in Docstring.of(owner).fields["Attributes"]:
        return True
    if not _is_code(vars(owner).get(name)):
        return False
    # Torch copies `step`, with its docstring, into each class of optimizer that has an instance.
    doc = getattr(owner, name).__doc__
    bases = (base for base in owner.__mro__[1:] if _is_ours(base) and hasattr(base, name))
    return bool(doc) and all(doc != getattr(base, name).__doc__ for base in bases)


if __name__ == "__main__":
    reference = Reference()
    PAGE.write_text(str(reference), encoding="utf-8")
    if reference.undocumented:
        sys.exit("Not documented:\n" + "\n".join(reference.undocumented))

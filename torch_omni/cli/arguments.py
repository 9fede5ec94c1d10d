"""The words of a command line, rearranged so that the parser reads them as they were meant."""

import json
from collections.abc import Collection
from pathlib import Path

import yaml

from torch_omni.errors import InputError

_BOOLEANS = ("true", "false", "yes", "no")
_TEXT, _NULL = "tag:yaml.org,2002:str", "tag:yaml.org,2002:null"


def arrange(
    words: list[str],
    *,
    switches: Collection[str],
    repeated: Collection[str],
    texts: Collection[str],
) -> list[str]:
    """Put positional words last, gather repeated flags into lists, and read config files.

    Args:
        words: What follows the command's name.
        switches: The keys of the flags whose value may be left out.
        repeated: The keys of the flags that add one item each time they are given.
        texts: The keys whose values in a config file are names, labels or conditions.
    """
    positional, flags, rest = [], [], list(words)
    gathered: dict[str, list[str]] = {}
    while rest and rest[0] != "--":
        word = rest.pop(0)
        if not word.startswith("-") or word == "-":
            positional.append(word)
            continue
        flag, joined, value = word.partition("=")
        key = flag.lstrip("-").replace("-", "_")
        if not joined:
            if key in switches and not (rest and rest[0].lower() in _BOOLEANS):
                value = "true"
            elif not rest or rest[0].startswith("--") or key in ("h", "help", "print_config"):
                flags.append(flag)
                continue
            else:
                value = rest.pop(0)
        if key in repeated:
            gathered.setdefault(key, []).append(value)
        else:
            flags.append(f"{flag}={_read_config(value, texts) if key == 'config' else value}")
    flags += [f"--{key}={json.dumps(values)}" for key, values in gathered.items()]
    positional += rest[1:]
    return [*flags, "--", *positional] if positional else flags


def _read_config(source: str, texts: Collection[str]) -> str:
    """A file's YAML with its names quoted, since YAML would read 007 as 7 and on as true."""
    try:
        content = Path(source).expanduser().read_bytes()
    except OSError as error:
        if ":" not in source or source[1] == ":":
            raise InputError(f"Cannot read the config {source}: {error.strerror}.") from None
        content = source.encode()  # The settings themselves, in place of a path.
    try:
        root = yaml.compose(content, yaml.SafeLoader)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).split()).replace('in "<byte string>", ', "at ")
        raise InputError(f"The config {source} is not YAML in UTF-8: {problem}") from None
    if root is None:
        return "{}"
    _quote(root, "", texts)
    return yaml.serialize(root)


def _quote(node: yaml.Node, key: str, texts: Collection[str]) -> None:
    if isinstance(node, yaml.MappingNode):
        if key.count(".") < 2:  # No setting lies deeper, and an alias can make a loop.
            for name, value in node.value:
                _quote(value, f"{key}.{name.value}".removeprefix("."), texts)
    elif key in texts:
        for item in node.value if isinstance(node, yaml.SequenceNode) else [node]:
            # As labels these words equal their booleans, which is how released runs saved them.
            is_boolean_label = key == "positive" and str(item.value).lower() in _BOOLEANS
            is_unset = item is node and item.tag == _NULL
            if isinstance(item, yaml.ScalarNode) and not (is_unset or is_boolean_label):
                item.tag, item.style = _TEXT, '"'

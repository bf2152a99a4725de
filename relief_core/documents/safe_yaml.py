"""YAML as plain data only, with the habits of OpenCV and of hand editing let pass."""

import re
from typing import Any

import yaml

from relief_core import limits

MOST_KEYS = 10 * limits.CAMERAS
_TAG = "tag:yaml.org,2002:"
# YAML 1.2's numbers. PyYAML follows 1.1, in which 0640 is octal, 1e-5 is text and "no" is false.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(?:0|[1-9][0-9]*)",
    "float": r"[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+"
    r"|\.(?i:inf|nan))",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > limits.NESTING + 2:
            raise RecursionError
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise ValueError(
                        f'"{key.value}" is given twice, line {key.start_mark.line + 1}'
                    )
                seen.add(key.value)
        return node

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        super().flatten_mapping(node)
        if len(node.value) > MOST_KEYS:
            raise ValueError(f"a mapping has more keys than the limit of {MOST_KEYS:,}")


_Loader.yaml_implicit_resolvers = {}
for _kind, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(rf"(?:{_pattern})\Z"), None)


def load_all(text: str) -> list[Any]:
    """Every document of the text. A fault is a ValueError."""
    text = re.sub(r"^[ \t]*+%YAML[: ]+1\.\d|!!opencv-[\w-]+|!!python/tuple", "", text, flags=re.M)
    text = re.sub(r"^([ \t]*+\w++):(?=[\[\d\"-])", r"\1: ", text, flags=re.M)  # data:[1, 2]
    text = re.sub(r"\\(\\)|\\(')", lambda found: found[2] or found[0], text)
    text = re.sub(r"^([ \t]++)|[\t\xa0]", lambda found: found[1] or " ", text, flags=re.M)
    try:
        return list(yaml.load_all(re.sub(r"^[ \t]++$", "", text, flags=re.M), _Loader))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = ". Indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        raise ValueError(f"{error.problem}{line}{advice}") from error
    except (yaml.YAMLError, KeyError, AttributeError, IndexError) as error:  # a misused !!tag
        raise ValueError(str(error)) from error

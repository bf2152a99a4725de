"""Whether a surveyed point is control, or only checks the result."""

import re

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.tables.reader import Column, Table

_POINT = r"(p(oin)?ts?|p|gcp)?"
CHECK = re.compile(
    rf"(independent)?(check|chk|ck|test|validation|verification){_POINT}(only)?"
    r"|cp|icp|kontrollpunkt"
)
CONTROL = re.compile(rf"(3d|full)?((ground)?(control|ctl|ctrl){_POINT}|gcp)|full|passpunkt")
YES, NO = ("1", "true", "yes", "y", "x", "on"), ("0", "false", "no", "n", "off")
# In a column with one of these headings, a yes marks a check; under the others, a no does.
CHECK_HEADINGS = ("check", "ischeck", "checkpoint", "ischeckpoint", "chk")
USE_HEADINGS = ("use", "used", "control", "iscontrol", "enable", "enabled")
# These may head something else, such as the kind of target or of GNSS solution.
LOOSE_HEADINGS = ("usage", "type", "pointtype", "kind", "status")
ROLE = Column("role", CHECK_HEADINGS + USE_HEADINGS + LOOSE_HEADINGS, False, required=False)


def is_role(cell: str) -> bool:
    return bool(CHECK.fullmatch(_word(cell)) or CONTROL.fullmatch(_word(cell)))


def check_rows(table: Table) -> Array:
    """Which rows are of check points: by their role, or else by a name such as CHK-3."""
    names = table.text("id") if "id" in table else [""] * len(table)
    marked = np.array([bool(re.match(r"(?i)(chk|check ?(p(oin)?t)?)(?![a-z])", n)) for n in names])
    if "role" not in table:
        return marked
    heading, cells = table.heading("role"), table.text("role")
    if heading in ("", *LOOSE_HEADINGS) and not any(map(is_role, cells)):
        if heading and len(set(filter(None, cells))) > 1:
            progress.warn(
                f'The column "{heading}" in {table.name} names no roles, and is not used.',
                "To keep a point out of the solution, write check there, and control for the rest.",
            )
        return marked
    answers = {**dict.fromkeys(CHECK_HEADINGS, (YES, NO)), **dict.fromkeys(USE_HEADINGS, (NO, YES))}
    checks, controls = answers.get(heading, ((), ()))
    for row, word in enumerate(map(_word, cells)):
        if CHECK.fullmatch(word) or word in checks:
            marked[row] = True
        elif CONTROL.fullmatch(word) or word in controls:
            marked[row] = False
        elif word:
            where = table.where(row, "role")
            raise ReliefError(f'{where}: write control or check, not "{cells[row]}".')
    return marked


def _word(cell: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"[.,]0+$", "", cell.lower()))

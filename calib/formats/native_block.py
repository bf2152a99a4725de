"""A block's covariance in the relief-rig format. Its arrays are little-endian, in base64."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.cameras.block_covariance import BlockCovariance
from calib.cameras.frame import FrameCamera
from relief_core.arrays import Array
from relief_core.errors import ReliefError

KEY, CAMERA_KEY = "block_covariance", "block_index"
TYPES = {"parameters": "<i4", "responses": "<f8", "links": "<i4", "precision": "<f8"}


def block_entry(block: BlockCovariance) -> dict[str, str]:
    counts, responses = list(map(len, block.responses)), np.vstack(block.responses)
    arrays = zip(TYPES.items(), (counts, responses, block.links, block.blocks), strict=True)
    return {
        key: base64.b64encode(np.asarray(a, kind).tobytes()).decode() for (key, kind), a in arrays
    }


def block_from(
    entry: Any, entries: Sequence[Mapping[str, Any]], cameras: Sequence[FrameCamera], name: str
) -> BlockCovariance | None:
    """Cameras may have been renamed, reordered or deleted. None if one was changed or added."""
    try:
        counts, responses, links, blocks = (_array(entry[key], kind) for key, kind in TYPES.items())
        responses, links = responses.reshape(counts.sum(), -1), links.reshape(-1, 2)
        blocks = blocks.reshape(len(links), 6, 6)
        sound = counts.min() > 6 and ((links >= 0) & (links < len(counts))).all()
        if not (sound and np.isfinite(responses.sum() + blocks.sum())):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise ReliefError(f'{name}: "{KEY}" is damaged. Adjust the block again.') from None
    members = [each.get(CAMERA_KEY) for each in entries]
    for member, camera in zip(members, cameras, strict=True):
        known = isinstance(member, int) and 0 <= member < len(counts)
        if not known or counts[member] != len(camera.parameter_names):
            return None
    each = tuple(np.split(responses, np.cumsum(counts)[:-1]))
    return BlockCovariance(each, links, blocks, np.array(members))


def _array(text: str, kind: str) -> Array:
    return np.frombuffer(base64.b64decode(text, validate=True), kind)

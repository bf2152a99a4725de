"""What befalls a photograph after the lens: glare, a hand, a poor exposure, bands and borders.

Each function takes and gives an 8-bit grey picture.
"""

import cv2
import numpy as np

from relief_core.arrays import Array


def _as_bytes(values: Array) -> Array:
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def with_glare(image: Array, centre: Array, radius: float, rng: np.random.Generator) -> Array:
    """A lamp's reflection: an oval that burns out in its middle, and fades at about `radius`."""
    rows, columns = np.indices(image.shape, np.float32)
    offsets = (columns - centre[0] + 1j * (rows - centre[1])) * np.exp(1j * rng.uniform(0, np.pi))
    squared = (offsets.real / rng.uniform(1, 1.8)) ** 2 + offsets.imag**2
    return _as_bytes(image + rng.uniform(180, 400) * np.exp(-squared / radius**2))


def with_hand(image: Array, tip: Array, wrist: Array, rng: np.random.Generator) -> Array:
    """Four fingers side by side, which reach from the pixel `wrist` to about `tip`."""
    along = tip - wrist
    across = np.array([-along[1], along[0]]) / 5
    cover = np.zeros(image.shape, np.uint8)
    for finger in (-1.5, -0.5, 0.5, 1.5):
        start = wrist + finger * across
        ends = np.rint([start, start + rng.uniform(0.8, 1) * along]).astype(int).tolist()
        cv2.line(cover, ends[0], ends[1], (255,), max(2, int(np.hypot(*across))))
    share = cv2.GaussianBlur(cover, (0, 0), 1.0) / 255
    skin = rng.uniform(50, 190) + rng.normal(0, 2, image.shape)
    return _as_bytes(image + share * (skin - image))


def dimmed(image: Array, gain: float, rng: np.random.Generator) -> Array:
    return _as_bytes(gain * image + 4 + rng.normal(0, 0.7, image.shape))


def compressed(image: Array, quality: int) -> Array:
    """Through JPEG."""
    encoded = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
    return np.asarray(cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE))


def padded(image: Array, level: int, before: float = 0.5) -> tuple[Array, Array]:
    """Made square by bands, with this share of them above or left; and the picture's (x, y)."""
    lacking = max(image.shape) - np.array(image.shape)
    first = (before * lacking).astype(int)
    widths = np.column_stack([first, lacking - first])
    return np.pad(image, widths, constant_values=level), first[::-1]


def bordered(image: Array, width: int, level: int) -> tuple[Array, Array]:
    """In a thin line and a mount that bears a caption; and the picture's (x, y)."""
    image = np.pad(np.pad(image, 2, constant_values=255 - level), width, constant_values=level)
    place = width, len(image) - width // 4
    cv2.putText(image, "CAM 2  12:07:31", place, 0, width / 50, (255 - level,), 1, cv2.LINE_AA)
    return image, np.full(2, width + 2)


def in_circle(image: Array, radius: float) -> Array:
    """Black outside the lens's image circle."""
    rows, columns = np.indices(image.shape) - (np.array(image.shape)[:, None, None] - 1) / 2
    return _as_bytes(image * np.clip((radius - np.hypot(rows, columns)) / 3, 0, 1))

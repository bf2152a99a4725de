"""What lies on the ground, or above it, to mislead. Each kind gives the scene that one side sees.

A kind gets the same random numbers for both sides.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from calib.cameras.frame import Rays
from relief_core.arrays import Array
from sample_data.render import Scene
from sample_data.terrain import Terrain

Cover = Callable[[Terrain, int, Generator], Scene]


def crop_rows(terrain: Terrain, side: int, random: Generator) -> Scene:
    return _patterned(terrain, random, (5, 22), lambda u, v: np.sin(2 * np.pi * u))


def orchard(terrain: Terrain, side: int, random: Generator) -> Scene:
    def crowns(u: Array, v: Array) -> Array:
        return 0.7 - 2.5 * np.exp(-((u % 1 - 0.5) ** 2 + (v % 1 - 0.5) ** 2) / 0.07)

    return _patterned(terrain, random, (9, 30), crowns)


def panels(terrain: Terrain, side: int, random: Generator) -> Scene:
    def frames(u: Array, v: Array) -> Array:
        inside = np.minimum(np.sin(2 * np.pi * u) + 0.6, 2 * np.sin(np.pi * v) + 1.4)
        return -np.tanh(3 * inside)

    return _patterned(terrain, random, (12, 40), frames)


def moved_shadows(terrain: Terrain, side: int, random: Generator) -> Scene:
    """Patches of shade, which have moved by some pixels when the right image is taken."""
    gsd, turn = terrain.gsd, random.uniform(0, 2 * np.pi)
    move = side * gsd * random.uniform(2, 14) * np.array([np.cos(turn), 0.5 * np.sin(turn)])
    clouds = Terrain(extent=gsd * random.uniform(500, 1100), relief=1, seed=terrain.seed + 7)
    shade, sharpness = random.uniform(0.15, 0.45), random.uniform(30, 200)
    terrain = replace(terrain, gsd=gsd * random.uniform(1, 4), contrast=random.uniform(6, 16))

    def scene(rays: Rays) -> Array:
        places = terrain.meet(rays)[:, :2] - terrain.centre[:2] - move
        lit = 0.5 + 0.5 * np.tanh(sharpness * (0.07 - clouds.heights(*places.T)))
        return 1.3 * terrain(rays) * (shade + (1 - shade) * lit)[:, None]

    return scene


def sky(terrain: Terrain, side: int, random: Generator) -> Scene:
    """Ground that fades into haze, under a layer of cloud that has drifted a little."""
    ceiling, haze = random.uniform(1000, 3000) * terrain.gsd, random.uniform(4, 15) * 1000
    drift = side * random.uniform(-8, 8) * terrain.gsd
    top = (terrain.centre[0] + drift, terrain.centre[1], -terrain.centre[2] - ceiling)
    clouds = Terrain(top, relief=0, gsd=40 * terrain.gsd, contrast=12, seed=terrain.seed + 7)

    def scene(rays: Rays) -> Array:
        mirrored = Rays(rays.origins * (1, 1, -1), rays.directions * (1, 1, -1))
        distance = np.linalg.norm(terrain.meet(rays) - rays.origins, axis=1, keepdims=True)
        clear = np.nan_to_num(np.exp(-distance / (haze * terrain.gsd)))
        above = np.nan_to_num(clouds(mirrored) + 70, nan=200)
        return clear * np.nan_to_num(terrain(rays)) + (1 - clear) * above

    return scene


def _patterned(
    terrain: Terrain,
    random: Generator,
    periods: tuple[float, float],
    pattern: Callable[[Array, Array], Array],
) -> Scene:
    """A pattern over all the ground or in a field, through which some of its mottle shows.

    `periods` are in pixels. A field may hide the mottle altogether.
    """
    period, turn = random.uniform(*periods) * terrain.gsd, np.radians(random.normal(0, 12))
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    everywhere, strength = random.random() < 0.5, random.uniform(25, 50)
    mottle = random.uniform(0.15, 0.5) if everywhere else random.choice([0, 0.1, 0.3])
    middle, half = random.uniform(-0.1, 0.1, 2), random.uniform(0.1, 0.2, 2)

    def scene(rays: Rays) -> Array:
        places = (terrain.meet(rays)[:, :2] - terrain.centre[:2]) @ axes.T
        inside = everywhere | (np.abs(places / terrain.extent - middle) < half).all(axis=1)
        plain = terrain(rays)
        planted = 125 + mottle * (plain - 125) + strength * pattern(*(places / period).T)[:, None]
        return np.where(inside[:, None], planted, plain)

    return scene

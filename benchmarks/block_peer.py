"""pycolmap with its defaults, on one camera: prints the centres of its largest model as JSON.

python -m benchmarks.block_peer FOLDER
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pycolmap


def centres(images: Path) -> dict[str, list[float]]:
    pycolmap.logging.minloglevel = 2
    pycolmap.set_random_seed(0)
    with TemporaryDirectory() as folder:
        database = Path(folder) / "database.db"
        pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE)
        pycolmap.match_exhaustive(database)
        models = pycolmap.incremental_mapping(database, images, folder).values()
    largest = max(models, key=lambda model: model.num_reg_images())
    placed = (image for image in largest.images.values() if image.has_pose)
    return {image.name: image.projection_center().tolist() for image in placed}


if __name__ == "__main__":
    print(json.dumps(centres(Path(sys.argv[1]))))

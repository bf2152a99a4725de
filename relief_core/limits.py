"""Sizes past which input is refused before memory is taken. All lie well above real use."""

IMAGE_SIDE = 200_000
IMAGE_PIXELS = 4_000_000_000
IMAGE_BANDS = 256
TEXT_BYTES = 64_000_000
TABLE_ROWS = 1_000_000
TABLE_COLUMNS = 1_000
LINE_CHARACTERS = 100_000
NESTING = 32
CAMERAS = 10_000
# The rig file of a block this large, with its covariance, is still under TEXT_BYTES.
BLOCK_IMAGES = 4_000
JOBS = 100_000
DEM_CELLS = 4_000_000_000
# A cell this many times finer than the GSD is a slip of the decimal point.
DEM_OVERSAMPLING = 20

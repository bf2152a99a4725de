"""Sizes past which input is refused before memory is taken. All lie well above real use."""

IMAGE_SIDE = 200_000
IMAGE_PIXELS = 4_000_000_000
IMAGE_BANDS = 256
TEXT_BYTES = 64_000_000
# The other parsers are slower than JSON's. Each gets through this much in some seconds.
CHARACTERS = {"JSON": TEXT_BYTES, "TOML": 16_000_000, "XML": 8_000_000, "YAML": 4_000_000}
VALUES = 2_000_000
# YAML cannot be sized up unread, so this is as many as are read in about two seconds.
YAML_VALUES = 600_000
TABLE_ROWS = 1_000_000
TABLE_LINES = 3 * TABLE_ROWS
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

from .matching.api import Match as Match
from .matching.api import match as match
from .pipeline import reconstruct as reconstruct
from .reconstruction import Reconstruction as Reconstruction
from .surface.dem import Dem as Dem

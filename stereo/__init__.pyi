from .matching.api import Match as Match
from .matching.api import match as match

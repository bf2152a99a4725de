from .demonstration import Demo as Demo
from .demonstration import demo as demo

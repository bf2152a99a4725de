from .camera import FrameCamera as FrameCamera
from .formats.conversion import Conversion as Conversion
from .formats.conversion import convert as convert
from .formats.files import read_rig as read_rig
from .formats.files import write_rig as write_rig
from .lens import Lens as Lens
from .pose import Pose as Pose
from .rig import Rig as Rig

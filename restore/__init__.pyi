from .chain import AppliedStage as AppliedStage
from .registration.run import Registration as Registration
from .registration.run import register as register
from .restoration import Restoration as Restoration
from .restoration import apply as apply

from .chain import AppliedStage as AppliedStage
from .restoration import Restoration as Restoration
from .restoration import apply as apply

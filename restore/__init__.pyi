from .framework.chain import AppliedStage as AppliedStage
from .pipeline import Restoration as Restoration
from .pipeline import apply as apply
from .registration.run import Registration as Registration
from .registration.run import register as register

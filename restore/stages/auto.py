from restore import diagnosis
from restore.stage import Check, Subject


def auto(image: Subject) -> list[Check]:
    """Look for impulses, a ghost, blur, noise and bad exposure, and apply only what helps."""
    # In the order that the faults hide one another.
    return [
        diagnosis.check_impulses,
        diagnosis.check_ghost,
        diagnosis.check_blur,
        diagnosis.check_noise,
        diagnosis.check_exposure,
    ]

from restore import diagnosis
from restore.stage import Check, Subject


def auto(image: Subject) -> list[Check]:
    """Look for impulses, a ghost, blur, bad exposure and noise, and apply only what helps."""
    # In the order that the faults hide one another.
    return [
        diagnosis.check_impulses,
        diagnosis.check_ghost,
        diagnosis.check_blur,
        # A steep curve would make texture of the ripples that denoising leaves beside a clip.
        diagnosis.check_exposure,
        diagnosis.check_noise,
    ]

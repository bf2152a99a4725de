"""`relief demo --survey`: a rendered flight over a village, surveyed and scored."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import stereo
from relief_core.output import atomic_files, attributes, check_output
from relief_core.threads import in_parallel
from sample_data.flights import flight
from sample_data.scores import TRUTH, height_errors, write_truth

CONTROL, CONTROL_SIGMA = "control.csv", 0.01


@dataclass(frozen=True, eq=False)
class SurveyDemo:
    """Errors are of the DEM's heights against the truth, in metres."""

    survey: stereo.Survey
    bias: float
    nmad: float
    rmse: float
    within_sigma: float
    """The share of errors within 1.96 times their stated sigma."""

    def summary(self) -> dict[str, Any]:
        truth = attributes(self, "bias", "nmad", "rmse", "within_sigma")
        return {"against_truth": truth, "survey": self.survey.summary()}


def survey_demo(output: Path, overwrite: bool) -> SurveyDemo:
    """The photographs and their control stay in `output`/flight, to try commands on."""
    flown = flight(2, 4, buildings=14, exposure=0.15, vignetting=0.25)
    given, names = output / "flight", [camera.name for camera in flown.cameras]
    for name in ("summary.json", TRUTH):
        check_output(output / name, overwrite)
    with atomic_files(given, [*names, CONTROL], overwrite) as folder:
        pixels = list(in_parallel(flown.photograph, range(len(names)), "Rendering the flight"))
        flown.write_images(folder, pixels)
        flown.write_control(folder / CONTROL, CONTROL_SIGMA)
    images = [given / name for name in names]
    result = stereo.survey(images, gcp=given / CONTROL, output=output, overwrite=overwrite)
    truth = flown.heights(*result.dem.centres())
    write_truth(result.dem, truth, output, overwrite)
    return SurveyDemo(result, **height_errors(result.dem, truth))

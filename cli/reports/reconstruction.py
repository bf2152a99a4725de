"""The report of a reconstruction."""

from cli.reports.page import Verdict, render_page
from stereo.reconstruction import Reconstruction


def render(result: Reconstruction) -> str:
    verdict = Verdict("caution" if result.warnings else "good", "Surface", "", result.warnings)
    return render_page("base.html", "Reconstruction", "", verdict)

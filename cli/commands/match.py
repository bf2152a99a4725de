from collections.abc import Iterator

import stereo
from cli.command import Command
from stereo.matching.options import MatchOptions


def _rows(result: "stereo.Match") -> Iterator[tuple[str, str]]:
    figures = result.summary()
    parallax, fractions = figures["vertical_parallax_px"], figures["fraction_histogram"]
    yield "Disparity", "{:.1f} to {:.1f} px".format(*result.range)
    yield "Matched", f"{result.matched_share:.1%}, and {figures['interpolated_share']:.1%} filled"
    yield "Median sigma", f"{figures['median_sigma_px']:.3f} px"
    yield "Vertical parallax", "{rms:.2f} px RMS removed, {maximum:.2f} at most".format(**parallax)
    tenths = [a + b for a, b in zip(fractions[::2], fractions[1::2], strict=True)]
    shares = " ".join(f"{100 * count / max(sum(tenths), 1):.0f}" for count in tenths)
    yield "Fractions", f"{shares} % in each tenth of a pixel"
    yield "Wrote", f"{result.output} and {result.sigma_output}"


COMMAND = Command("match", MatchOptions, lambda **options: stereo.match(**options), _rows)

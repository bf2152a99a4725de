"""The options of `relief demo` and `sample_data.demo`."""

from dataclasses import KW_ONLY, dataclass

from relief_core.options import OutputOptions, option, output_path, switch
from relief_core.output import PathLike


@dataclass(frozen=True)
class DemoOptions(OutputOptions):
    """Calibrate and reconstruct from rendered photographs, and give the error against the truth."""

    _: KW_ONLY
    output: PathLike = option("relief-demo", "The folder to write to.", output_path, metavar="DIR")
    survey: bool = option(False, "Survey a flight of eight photographs instead.", switch)

import stereo
from cli.command import Command
from stereo.options import ViewOptions

COMMAND = Command("view", ViewOptions, lambda **options: stereo.view(**options), lambda _: (), ())

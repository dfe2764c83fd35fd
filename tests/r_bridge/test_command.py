"""How the R package starts the command."""

from pathlib import Path

import r_bridge

CODE = """
given <- commandArgs(TRUE); source(given[1]); options(htefrontier.command = "printenv")
path <- "/usr/lib/R/lib:/usr/lib/x86_64-linux-gnu:/usr/lib64:/opt/own/lib"
Sys.setenv(LD_LIBRARY_PATH = path); Sys.unsetenv("PYTHONIOENCODING")
stopifnot(
  run_command("LD_LIBRARY_PATH") == "/usr/lib/R/lib:/opt/own/lib",
  run_command("PYTHONIOENCODING") == "utf-8",
  Sys.getenv("LD_LIBRARY_PATH") == path, is.na(Sys.getenv("PYTHONIOENCODING", unset = NA))
)
"""


def test_the_systems_libraries_do_not_come_before_pythons_own_and_r_is_left_as_it_was(rscript):
    rscript(CODE, [], [Path(r_bridge.__file__).with_name("htefrontier") / "R" / "command.R"])

"""What several drivers need: lowering of programs, SCPI, options, traces and waiting."""

"""The subcommands of `tools/simulate`, and the command-line parts that `tools/bench` shares with it."""

"""The measurements and figures behind `tools/bench`."""

"""The experiments of the Deno paper, run on the production voting code."""

"""The experiments of the Deno paper, repeated on the production voting code."""

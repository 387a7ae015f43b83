"""The parts of tools/reconcile-bench."""

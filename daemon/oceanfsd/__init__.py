"""oceanfsd: the process that serves one state directory."""

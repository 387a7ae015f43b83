"""Finding, greeting and talking to the other members."""

"""TLS connections, framing and limits."""

"""What every background task needs: signals to wait on, supervision, and gauges of progress."""

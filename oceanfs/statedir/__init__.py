"""A device's state directory: its settings, keys and enrolment, and launching its daemon."""

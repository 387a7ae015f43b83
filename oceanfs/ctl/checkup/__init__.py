"""What `doctor` checks. Nothing here changes or starts anything."""

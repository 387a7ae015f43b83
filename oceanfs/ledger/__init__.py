"""What this device knows of the volume's history and membership. Nothing here talks to another device."""

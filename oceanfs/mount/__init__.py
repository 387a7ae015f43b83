"""The FUSE mount: translate, call the volume, translate back. Only `preflight` can be imported without pyfuse3."""

"""The control protocol and its typed client. Imports neither FUSE nor trio, so that commands start quickly."""

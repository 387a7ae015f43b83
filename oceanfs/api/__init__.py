"""The control protocol's requests and results, one module to a subject, and the clients that send them.

Nothing here imports FUSE or trio as it loads, so that commands start quickly.
"""

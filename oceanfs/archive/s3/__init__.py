"""The few requests of the S3 protocol that a bucket as a target needs.

The SDKs take settings from the process's environment, and obstore also hides a server's error codes, storage classes
and versions. So this signs its own requests, and leaves HTTP to urllib3, which reads no variable.
"""

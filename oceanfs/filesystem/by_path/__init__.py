"""A front end for callers that name files by path and have no handles, such as the WebDAV server."""

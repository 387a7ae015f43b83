"""The JSON endpoints that the page's scripts call, with a module for each subject. Every answer is bounded."""

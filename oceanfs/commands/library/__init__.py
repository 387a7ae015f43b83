"""The reads, transactions and watches of the library and of the local page."""

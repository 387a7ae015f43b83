"""The one place where records become bytes and bytes become checked records."""
